package main

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/spf13/cobra"

	"github.com/molt-go/molt/contrib/moltmcp"
)

func init() { verbs = append(verbs, mcpVerb) }

func mcpVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mcp --sim FILE",
		Short: "Let a language model call other agents, as an MCP server",
		Long: "Let a language model call other agents, as an MCP server on standard input and output.\n" +
			"Its tools are send, wait, cancel, card, inbox and reply. Without a root, cards are shown as unverified.",
		Args: cobra.NoArgs,
	}
	connect := clientFlags(cmd)
	loadTrust := trustFlags(cmd)
	wait := cmd.Flags().Duration("wait", 50*time.Second, "how long a tool waits for an answer before it returns the task's id")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *wait <= 0 {
			return usagef("--wait must be positive")
		}
		trust, err := loadTrust()
		if err != nil {
			return err
		}
		client, err := connect()
		if err != nil {
			return err
		}
		server := mcp.NewServer(&mcp.Implementation{Name: "molt", Version: thisBuild().Version}, nil)
		if err := moltmcp.AddTools(server, moltmcp.ToolsConfig{Client: client, Trust: trust, Wait: *wait}); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		err = server.Run(ctx, &mcp.IOTransport{Reader: io.NopCloser(cmd.InOrStdin()), Writer: keptOpen{cmd.OutOrStdout()}})
		// A signal is how an MCP client ends its server.
		if err != nil && ctx.Err() == nil {
			return fmt.Errorf("the MCP session on standard input: %w", err)
		}
		return nil
	}
	return cmd
}

type keptOpen struct{ io.Writer }

func (keptOpen) Close() error { return nil }
