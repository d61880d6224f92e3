package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/spf13/cobra"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/exemplar"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/contrib/moltotel"
	"github.com/molt-go/molt/registry"
)

func metricsFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("metrics", "", "serve Prometheus text at /metrics on this `ADDR`; without a host, loopback")
}

// A metrics is the listener of --metrics, and what it shows. Nil measures nothing.
type metrics struct {
	telemetry *moltotel.Telemetry
	reader    *sdkmetric.ManualReader
	ln        net.Listener
}

// openMetrics binds the address, so that one in use is refused before anything is written.
func openMetrics(address string) (*metrics, error) {
	if address == "" {
		return nil, nil
	}
	m := &metrics{reader: sdkmetric.NewManualReader()}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(m.reader), sdkmetric.WithExemplarFilter(exemplar.AlwaysOffFilter))
	var err error
	if m.telemetry, err = moltotel.New(moltotel.Config{MeterProvider: provider}); err != nil {
		return nil, err
	}
	m.ln, err = listen(address)
	if errors.As(err, new(usageError)) {
		return nil, usagef("--metrics takes HOST:PORT or a port")
	} else if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	return m, nil
}

func (m *metrics) close() {
	if m != nil {
		_ = m.ln.Close() // serve may have closed it
	}
}

func (m *metrics) configureCarrier(cfg *carrier.Config) {
	if m != nil {
		m.telemetry.ConfigureCarrier(cfg)
	}
}

func (m *metrics) carrier(c *carrier.Carrier) (http.Handler, error) {
	if m == nil {
		return c, nil
	}
	return m.telemetry.Carrier(c)
}

func (m *metrics) registry(r *registry.Registry) (http.Handler, error) {
	if m == nil {
		return r, nil
	}
	return m.telemetry.Registry(r)
}

// serve answers scrapes until ctx ends.
func (m *metrics) serve(ctx context.Context, logger *slog.Logger) error {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		var collected metricdata.ResourceMetrics
		if err := m.reader.Collect(r.Context(), &collected); err != nil && r.Context().Err() == nil {
			logger.Error("some metrics are missing", "error", err)
		}
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = w.Write(prometheusText(collected)) // nobody is left to tell
	})
	server := &http.Server{
		Handler:      mux,
		ReadTimeout:  10 * time.Second,
		WriteTimeout: 30 * time.Second,
		IdleTimeout:  2 * time.Minute,
		ErrorLog:     slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	return server.Serve(m.ln)
}
