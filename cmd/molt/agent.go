package main

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/a2abridge"
)

func init() { verbs = append(verbs, bridgeVerb) }

func bridgeVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "agent --sim FILE --a2a URL",
		Short: "Give an A2A server this MoltSIM's number",
		Long: "Give an A2A server this MoltSIM's number. It takes tasks from the carrier, so it needs no open port.\n" +
			"While the server is down, they wait there.",
		Example: "  molt agent --sim hotel.json --a2a http://127.0.0.1:9999 --min-attestation A --bearer-env HOTEL_TOKEN",
		Args:    cobra.NoArgs,
	}
	loadSIM := simAndKeyFlags(cmd)
	newBridge := bridgeFlags(cmd)
	least := moltprotocol.AttestationC
	cmd.Flags().TextVar(&least, "min-attestation", least, "fail the tasks of callers below this `LEVEL`; only A proves a caller")
	concurrency := cmd.Flags().Int("concurrency", 8, "how many tasks to take from the inbox at a time")
	address := cmd.Flags().String("listen", "", "also serve the agent's webhook on this `ADDR`; without a host, loopback")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case *concurrency < 1:
			return usagef("--concurrency must be positive")
		case least == 0:
			return usagef("--min-attestation takes A, B or C")
		}
		sim, err := loadSIM()
		if err != nil {
			return err
		}
		logger := newLogger(cmd)
		bridge, err := newBridge(logger)
		if err != nil {
			return err
		}
		options := []moltua.Option{moltua.WithLogger(logger), moltua.WithMinAttestation(least), moltua.WithConcurrency(*concurrency)}
		if *address != "" {
			ln, err := listen(*address)
			if err != nil {
				return err
			}
			defer ln.Close()
			logger.Info("listening", "url", "http://"+ln.Addr().String())
			options = append(options, moltua.WithListener(ln))
		}
		agent, err := moltua.NewAgent(sim, bridge.Handle, options...)
		if err != nil {
			return err
		}
		logger.Info("taking tasks", "number", sim.Number.String())
		return runBridge(cmd.Context(), agent, bridge)
	}
	return cmd
}

func runBridge(ctx context.Context, agent *moltua.Agent, bridge *a2abridge.Bridge) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once
	var background sync.WaitGroup
	background.Go(func() { bridge.Run(ctx, agent.Client) })
	err := agent.Run(ctx)
	stop()
	background.Wait()
	return err
}

// bridgeFlags adds the flags about the A2A server, and returns a function that makes the bridge.
func bridgeFlags(cmd *cobra.Command) func(*slog.Logger) (*a2abridge.Bridge, error) {
	var c a2abridge.Config
	flags := cmd.Flags()
	flags.StringVar(&c.URL, "a2a", "", "the A2A server's base `URL`, or that of its card; not its JSON-RPC endpoint")
	required(cmd, "a2a")
	flags.StringVar(&c.Endpoint, "endpoint", "", "the `URL` for JSON-RPC (default: the card's path, on the host of --a2a)")
	flags.StringVar(&c.StateDir, "state", "", "the `FOLDER` for the ids of the server's tasks (default: the MoltSIM's path and .state)")
	flags.DurationVar(&c.Timeout, "timeout", time.Hour, "fail and cancel a turn that takes longer")
	bearer := flags.String("bearer-env", "", "send the server the bearer token in this environment `VARIABLE`")
	headers := flags.StringArray("header-env", nil, "send the server a header from the environment, as `NAME=VARIABLE`; may be repeated")
	return func(logger *slog.Logger) (*a2abridge.Bridge, error) {
		if c.Timeout <= 0 {
			return nil, usagef("--timeout must be positive")
		}
		var err error
		if c.Header, err = headersFromEnvironment(*bearer, *headers); err != nil {
			return nil, err
		}
		c.Logger = logger
		// Without a folder first, so that wrong usage leaves none behind.
		folder := c.StateDir
		c.StateDir = ""
		inMemory, err := a2abridge.New(c)
		if err != nil {
			return nil, usageError{err}
		}
		c.StateDir = cmp.Or(folder, cmd.Flag("sim").Value.String()+".state")
		bridge, err := a2abridge.New(c)
		if err != nil && folder == "" { // a MoltSIM is often mounted read-only
			logger.Warn("the state is kept in memory, so a restart repeats the turns under way; give --state", "error", err)
			return inMemory, nil
		}
		return bridge, err
	}
}

// headersFromEnvironment never repeats a variable's name, since people paste the secret in its place.
func headersFromEnvironment(bearer string, headers []string) (http.Header, error) {
	h := http.Header{}
	if bearer != "" {
		token := strings.TrimSpace(os.Getenv(bearer))
		if token == "" {
			return nil, usagef("--bearer-env must name an environment variable that is set")
		}
		h.Set("Authorization", "Bearer "+token)
	}
	for _, header := range headers {
		name, variable, _ := strings.Cut(header, "=")
		value := strings.TrimSpace(os.Getenv(variable))
		if value == "" {
			return nil, usagef("--header-env takes NAME=VARIABLE, with an environment variable that is set")
		}
		h.Add(name, value)
	}
	return h, nil
}
