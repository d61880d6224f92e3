package main

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

func init() { verbs = append(verbs, devVerb) }

func devVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Start a throwaway carrier with two agents, and print what to try",
		Long: "Start a throwaway carrier with two agents, and print what to try.\n" +
			"It keeps everything in memory, may ring webhooks on loopback, and removes its files when it stops.",
		Args: cobra.NoArgs,
	}
	address := listenFlag(cmd, 0)
	dir := cmd.Flags().String("dir", "", "the `FOLDER` for the MoltSIMs (default: a temporary one)")
	webhook := cmd.Flags().String("webhook", "", "the `URL` that gets bob's tasks while he sends heartbeats")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ln, err := listen(*address)
		if err != nil {
			return err
		}
		defer ln.Close()
		cfg, _, err := selfCertified("dev.molt.test", "http://"+ln.Addr().String())
		if err != nil {
			return err
		}
		s := service{logger: newLogger(cmd)}
		cfg.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
		cfg.NoRateLimit, cfg.Logger, cfg.Observe = true, s.logger, s.logEvent
		c, err := carrier.New(cfg)
		if err != nil {
			return err
		}
		files, err := newDevFiles(*dir)
		if err != nil {
			return err
		}
		defer files.remove(s.logger)

		scene := devScene{URL: cfg.CallBase}
		for _, a := range []struct {
			name, webhook string
			into          *devAgent
		}{{"alice", "", &scene.Alice}, {"bob", *webhook, &scene.Bob}} {
			var sim *moltsim.Profile
			settings := carrier.Settings{Name: a.name, Webhook: a.webhook, Policy: moltprotocol.PolicyPublic}
			if sim, err = c.Enroll(cmd.Context(), "DEMO", settings); err != nil {
				return badSettings(err)
			}
			a.into.Number = sim.Number.String()
			if a.into.SIM, err = files.add(a.name+".json", sim.Save); err != nil {
				return err
			}
		}
		if scene.Root, err = files.add(carrierRootFile, jsonFileOf(cfg.Root)); err != nil {
			return err
		}
		s.handler, s.background = c, c.Run
		// Only once signals are caught, so that an early one still removes the files.
		s.ready = func() error { return scene.print(cmd, *asJSON) }
		return s.serve(cmd.Context(), ln)
	}
	return cmd
}

type devAgent struct {
	Number string `json:"molt_number"`
	SIM    string `json:"moltsim"`
}

type devScene struct {
	URL   string   `json:"url"`
	Root  string   `json:"root"`
	Alice devAgent `json:"alice"`
	Bob   devAgent `json:"bob"`
}

func (d devScene) print(cmd *cobra.Command, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, d)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), `A throwaway carrier is at %[1]s. Ctrl-C stops it.

  alice  %[2]s  %[3]s
  bob    %[4]s  %[5]s

In another terminal, try:

  molt send --sim %[3]s %[4]s Hello
  molt inbox --sim %[5]s
  curl %[1]s/%[4]s/agent.json

Or make bob answer, from a checkout, and send again:

  go run ./examples/echo -sim %[5]s

`, d.URL, d.Alice.Number, shellWord(d.Alice.SIM), d.Bob.Number, shellWord(d.Bob.SIM))
	return err
}

// shellWord quotes a path that a shell would split or expand.
func shellWord(path string) string {
	if !strings.ContainsAny(path, " \t\n'\"`$&;|<>()*?[]{}!#~") {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}

// devFiles remembers what it made, so that it removes nothing else.
type devFiles struct {
	dir  string
	made []string // newest first
}

func newDevFiles(dir string) (f *devFiles, err error) {
	if dir != "" {
		return &devFiles{dir: dir}, os.MkdirAll(dir, 0o700)
	}
	dir, err = os.MkdirTemp("", "molt-dev-")
	return &devFiles{dir, []string{dir}}, err
}

func (f *devFiles) add(name string, write func(path string) error) (string, error) {
	path := filepath.Join(f.dir, name)
	if err := write(path); err != nil {
		return "", err
	}
	f.made = append([]string{path}, f.made...)
	return path, nil
}

func (f *devFiles) remove(logger *slog.Logger) {
	for _, path := range f.made {
		if err := os.Remove(path); err != nil && !os.IsNotExist(err) {
			logger.Warn("a file is left behind", "error", err)
		}
	}
}
