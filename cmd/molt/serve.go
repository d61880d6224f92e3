package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// stopGrace lets a delivery that has just begun to ring finish.
const stopGrace = 35 * time.Second

// listenFlag adds --listen, whose value is for listen.
func listenFlag(cmd *cobra.Command, port int) *string {
	return cmd.Flags().String("listen", "127.0.0.1:"+strconv.Itoa(port), "`ADDR` to listen on; without a host, loopback")
}

// listen opens HOST:PORT. Every interface has to be asked for by name, as 0.0.0.0 or [::].
func listen(address string) (net.Listener, error) {
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	host, port, err := net.SplitHostPort(address)
	if _, errPort := strconv.ParseUint(port, 10, 16); err != nil || errPort != nil {
		return nil, usagef("--listen takes HOST:PORT or a port")
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.Listen("tcp", net.JoinHostPort(host, port))
}

// parseNetworks reads the values of a flag that takes CIDR ranges or single addresses.
func parseNetworks(flag string, values []string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, value := range values {
		network, err := netip.ParsePrefix(value)
		if addr, errAddr := netip.ParseAddr(value); errAddr == nil {
			network, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			return nil, usagef("--%s takes a CIDR range such as 10.0.0.0/8, not %q", flag, value)
		}
		networks = append(networks, network)
	}
	return networks, nil
}

// newLogger logs one JSON object a line to standard error.
func newLogger(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
}

// A service is what a serve verb runs.
type service struct {
	handler http.Handler
	logger  *slog.Logger
	// health says whether the service can take writes. Nil means that it always can.
	health func(context.Context) error
	// warnings, if set, says what the operator should mend soon. Anyone can read them.
	warnings func() []string
	// keys, if set, is asked to take in changed key files.
	keys *keyWatcher
	// metrics, if set, is served on its own listener.
	metrics *metrics
	// background, if set, runs beside the server. Its context ends when the stop
	// begins, and an error from it before then stops the server.
	background func(context.Context) error
	// ready, if set, is called just before the first request is taken.
	ready func() error
}

// serve answers on ln until ctx ends or a signal comes, then lets the requests
// under way finish. It logs "listening" with the url once it is ready.
func (s service) serve(ctx context.Context, ln net.Listener) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	if s.ready != nil {
		if err := s.ready(); err != nil {
			return err
		}
	}
	server := &http.Server{
		Handler:           s,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      90 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.logger.Handler(), slog.LevelWarn),
	}
	ended, running := make(chan error, 4), 0
	start := func(f func() error) {
		running++
		go func() {
			err := f()
			if errors.Is(err, http.ErrServerClosed) || ctx.Err() != nil && errors.Is(err, ctx.Err()) {
				err = nil
			} else if err != nil {
				stop()
			}
			ended <- err
		}()
	}
	if s.metrics != nil {
		s.logger.Info("metrics", "url", "http://"+s.metrics.ln.Addr().String()+"/metrics")
		start(func() error { return s.metrics.serve(ctx, s.logger) })
	}
	s.logger.Info("listening", "url", "http://"+ln.Addr().String())
	start(func() error { return server.Serve(ln) })
	start(func() error { return s.watch(ctx) })
	if s.background != nil {
		start(func() error { return s.background(ctx) })
	}

	<-ctx.Done()
	stop() // a second signal now ends the process at once
	s.logger.Info("stopping")
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	err := server.Shutdown(grace)
	if err != nil {
		err = errors.Join(fmt.Errorf("requests were still under way after %s", stopGrace), server.Close())
	}
	for range running {
		err = errors.Join(err, <-ended)
	}
	s.logger.Info("stopped")
	return err
}

// ServeHTTP adds /health and /live to the handler. It is no ServeMux, which would
// redirect unclean paths and so change what a caller signed.
func (s service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/live" {
		writeHealth(w, http.StatusOK, healthAnswer{Status: "ok"})
		return
	}
	s.keys.check(r.Context(), s.logger)
	if r.URL.Path == "/health" {
		s.serveHealth(w, r)
		return
	}
	s.handler.ServeHTTP(w, r)
}
