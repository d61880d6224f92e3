package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
)

func init() { verbs = append(verbs, devVerb) }

func devVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Start a local carrier with two agents, and print what to try",
		Long: "Start a local carrier with two agents, alice and bob, and print what to try and a line for each delivery.\n\n" +
			"With --dir it keeps its keys, numbers, port and tasks in that folder, however it is stopped. It writes\n" +
			"alice.json, bob.json, root.json and " + devStateDir + " there, and touches nothing else. Delete those to start over.\n" +
			"Without --dir it keeps nothing.\n\n" +
			"With --webhook it posts bob's tasks to your handler, which needs to send no heartbeat. Tasks wait while\n" +
			"the handler is down. Without --webhook they stay in bob's inbox.",
		Example: "  molt dev --dir dev --webhook http://127.0.0.1:8080\n" +
			"  go run ./examples/webhook -sim dev/bob.json          # in a second terminal\n" +
			"  molt send --sim dev/alice.json dev/bob.json Hello    # in a third",
		Args: cobra.NoArgs,
	}
	address := listenFlag(cmd, 0)
	dir := cmd.Flags().String("dir", "", "the `FOLDER` that keeps the MoltSIMs, keys, port and tasks (default: a temporary one)")
	webhook := cmd.Flags().String("webhook", "", "the `URL` that gets bob's tasks")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := untilHangUp(cmd.Context())
		defer stop()
		run := devRun{cmd: cmd, folder: devFolder{*dir}, address: *address, webhook: *webhook, asJSON: *asJSON}
		if *dir != "" {
			return run.serve(ctx)
		}
		temporary, err := os.MkdirTemp("", "molt-dev-")
		if err != nil {
			return err
		}
		run.folder, run.throwaway = devFolder{temporary}, true
		err = run.serve(ctx)
		if left := run.folder.remove(); left != nil {
			fmt.Fprintln(cmd.ErrOrStderr(), "molt: warning: a file is left behind:", left)
		}
		return err
	}
	return cmd
}

// untilHangUp ends ctx when the terminal closes, unless nohup has asked to outlive it.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}

// A devRun is one run of molt dev.
type devRun struct {
	cmd               *cobra.Command
	folder            devFolder
	address, webhook  string
	asJSON, throwaway bool
}

func (r devRun) serve(ctx context.Context) error {
	unlock, err := r.folder.claim(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	ln, err := r.listen()
	if err != nil {
		return err
	}
	defer ln.Close()
	cfg, err := r.folder.carrierAt("http://" + ln.Addr().String())
	if err != nil {
		return err
	}
	cfg.Store = carrier.NewMemoryStore()
	if !r.throwaway {
		db, err := openSQLite(r.folder.database())
		if err != nil {
			return err
		}
		defer db.Close()
		if cfg.Store, err = carrier.NewSQLStore(ctx, db); err != nil {
			return r.folder.damaged(err)
		}
	}

	s := service{logger: newLogger(r.cmd)}
	log := newDevLog(r.cmd.ErrOrStderr())
	cfg.Observe = s.logEvent
	if !r.asJSON {
		s.logger, cfg.Observe = log.faults(), log.event
	}
	cfg.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	cfg.NoRateLimit, cfg.Logger = true, s.logger
	c, err := carrier.New(cfg)
	if err != nil {
		return r.folder.damaged(err)
	}
	alice, err := r.folder.enrol(ctx, c, cfg, devCaller, "")
	if err != nil {
		return err
	}
	bob, err := r.folder.enrol(ctx, c, cfg, devCallee, r.webhook)
	if err != nil {
		return err
	}
	log.follow(c, alice.Number, bob.Number)

	scene := devScene{
		URL: cfg.CallBase, Root: r.folder.path(carrierRootFile), Webhook: r.webhook,
		Alice: devAgent{alice.Number.String(), r.folder.simFile(devCaller)},
		Bob:   devAgent{bob.Number.String(), r.folder.simFile(devCallee)},
	}
	s.handler = c
	s.background = func(ctx context.Context) error {
		ctx, stop := context.WithCancel(ctx)
		var watching sync.WaitGroup
		defer watching.Wait()
		defer stop()
		watching.Go(func() { watchWebhook(ctx, c, bob.Number, s.logger) })
		return c.Run(ctx)
	}
	// The scene is printed only once signals are caught, so that a prompt one still ends the run in order.
	s.ready = func() error { return r.print(scene) }
	return s.serve(ctx, ln)
}

// listen opens --listen. Where that leaves the port open, it is the last run's if that is free.
func (r devRun) listen() (net.Listener, error) {
	host, port, err := net.SplitHostPort(r.address)
	if err != nil || port != "0" {
		return listen(r.address)
	}
	cfg, err := loadCarrierDir(r.folder.carrierDir())
	if err != nil {
		return listen(r.address) // it is the first run, or the fault is reported later
	}
	last, err := url.Parse(cfg.CallBase)
	if err != nil {
		return listen(r.address)
	}
	if ln, err := listen(net.JoinHostPort(host, last.Port())); err == nil {
		return ln, nil
	}
	ln, err := listen(r.address)
	if err == nil {
		fmt.Fprintf(r.cmd.ErrOrStderr(), "molt: warning: port %s is taken, so the carrier has moved to %s. "+
			"Keys and numbers are the same, but a program that calls the carrier must load its MoltSIM again.\n", last.Port(), ln.Addr())
	}
	return ln, err
}

type devAgent struct {
	Number string `json:"molt_number"`
	SIM    string `json:"moltsim"`
}

// A devScene is what --json prints.
type devScene struct {
	URL     string   `json:"url"`
	Root    string   `json:"root"`
	Alice   devAgent `json:"alice"`
	Bob     devAgent `json:"bob"`
	Webhook string   `json:"webhook,omitempty"`
}

func (r devRun) print(scene devScene) error {
	if r.asJSON {
		return printJSON(r.cmd, scene)
	}
	alice, bob, dir := shellWord(scene.Alice.SIM), shellWord(scene.Bob.SIM), shellWord(r.folder.dir)
	var text strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }
	if r.throwaway {
		line("A throwaway carrier is at %s. Ctrl-C stops it; with --dir it would keep its keys.", scene.URL)
	} else {
		line("A carrier is at %s. Ctrl-C stops it, and %s keeps its keys and tasks.", scene.URL, dir)
	}
	line("\n  alice  %s  %s", scene.Alice.Number, alice)
	line("  bob    %s  %s\n", scene.Bob.Number, bob)
	if r.webhook == "" {
		line("Bob's tasks wait in his inbox. In another terminal, try:\n")
		line("  molt send --sim %s %s Hello", alice, bob)
		line("  molt inbox --sim %s", bob)
		line("  curl %s/%s/agent.json\n", scene.URL, scene.Bob.Number)
		line("Or make bob answer, from a checkout, and send again:\n")
		line("  go run ./examples/echo -sim %s\n", bob)
	} else {
		line("Bob's tasks go to %s. Start your handler there with %s, and try:\n", r.webhook, bob)
		line("  molt send --sim %s %s Hello", alice, bob)
		line("  molt delivery send --dir %s %s\n", dir, shellWord(r.webhook))
	}
	_, err := fmt.Fprint(r.cmd.OutOrStdout(), text.String())
	return err
}
