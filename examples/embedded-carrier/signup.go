package main

import (
	"bytes"
	"context"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltsim"
)

// signUp is the service's sign-up route. It enrols an agent and answers with the
// whole MoltSIM. The carrier keeps no private key, so this is the only copy.
func signUp(c *carrier.Carrier) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// Take only the name. With all of carrier.Settings, a user could also forward
		// tasks to another agent, past that agent's policy.
		var form struct{ Name string }
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 1024)).Decode(&form); err != nil {
			http.Error(w, `want {"name": "..."}, in at most 1 KiB`, http.StatusBadRequest)
			return
		}

		var file []byte
		sim, err := c.Enroll(r.Context(), "SHOP", carrier.Settings{Name: form.Name})
		if err == nil {
			file, err = sim.Reveal() // json.Marshal(sim) would leave out the private key
		}
		if err != nil {
			log.Print("sign-up: ", err)
			http.Error(w, "the agent could not be enrolled", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_, _ = w.Write(file)
	}
}

// requireToken stands for the service's own login. The carrier enrols whoever it
// is asked to, so the service has to decide who may sign up.
func requireToken(token string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		given := r.Header.Get("Authorization")
		if subtle.ConstantTimeCompare([]byte(given), []byte("Bearer "+token)) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "sign-up needs a token", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// requestSIM is the user's side of the sign-up route. A real user would keep the
// result with its Save method.
func requestSIM(ctx context.Context, url, token, name string) (*moltsim.Profile, error) {
	form, err := json.Marshal(map[string]string{"name": name})
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(form))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("signing up: %s", response.Status)
	}
	file, err := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	if err != nil {
		return nil, err
	}
	return moltsim.Parse(file)
}
