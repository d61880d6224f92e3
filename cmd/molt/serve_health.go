package main

import (
	"context"
	"encoding/json"
	"net/http"
	"time"
)

type healthAnswer struct {
	Status   string   `json:"status"`
	Warnings []string `json:"warnings,omitempty"`
}

func writeHealth(w http.ResponseWriter, status int, answer healthAnswer) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer)
}

// serveHealth is the readiness check. The cause of a failure goes to the log alone.
func (s service) serveHealth(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), 3*time.Second)
	defer cancel()
	if s.health != nil {
		if err := s.health(ctx); err != nil {
			s.logger.Error("unhealthy", "error", err)
			writeHealth(w, http.StatusServiceUnavailable, healthAnswer{"unavailable", s.allWarnings()})
			return
		}
	}
	writeHealth(w, http.StatusOK, healthAnswer{"ok", s.allWarnings()})
}

func (s service) allWarnings() (warnings []string) {
	if s.warnings != nil {
		warnings = s.warnings()
	}
	if s.keys.failing() {
		warnings = append(warnings, "the key files have changed and cannot be used; the log says why")
	}
	return warnings
}

// watch takes in new keys even while no request comes.
func (s service) watch(ctx context.Context) error {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		s.keys.check(ctx, s.logger)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}
