package main

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// The kinds of test delivery.
const (
	deliveryValid    = "valid"
	deliveryExpired  = "expired"
	deliveryTampered = "tampered"
	deliveryReplayed = "replayed"
)

var deliveryKinds = []string{deliveryValid, deliveryExpired, deliveryTampered, deliveryReplayed}

// The headers in which a carrier names a task and its turn.
const (
	headerTaskID     = "X-Molt-Task-Id"
	headerDeliveryID = "X-Molt-Delivery-Id"
)

func deliverySendVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send --dir D URL",
		Short: "Test a local webhook with a valid, an expired, a tampered and a replayed delivery",
		Long: "Test a webhook on this machine with deliveries from alice to bob, signed by the carrier that\n" +
			"\"molt dev --dir D\" keeps. That carrier need not be running, and the webhook must use D/bob.json.\n\n" +
			"The webhook must answer the valid delivery with a 2xx and no failure, and refuse each of the others with\n" +
			"400, 401, 403, 409 or 422, as the status or as a JSON-RPC error's code (-32600 and -32602 count too).\n" +
			"Otherwise the exit status is 1. The valid one is always sent, because a webhook that refuses everything\n" +
			"would otherwise pass. It goes after the expired and the tampered one, which have the same text.",
		Example: "  molt delivery send --dir dev http://127.0.0.1:8080\n" +
			"  molt delivery send --dir dev --kind valid --text 'Is a room free?' --attestation B http://127.0.0.1:8080",
		Args: cobra.ExactArgs(1),
	}
	dir := requiredFlag(cmd, "dir", "the `FOLDER` of molt dev")
	kinds := cmd.Flags().StringSlice("kind", nil, "send only this `KIND` beside the valid one: valid, expired, tampered or replayed (default: all four)")
	text := cmd.Flags().String("text", "Hello", "the `TEXT` of the task")
	level := moltprotocol.AttestationA
	cmd.Flags().TextVar(&level, "attestation", level, "the `LEVEL` that the carrier vouches for: A, B or C")
	timeout := cmd.Flags().Duration("timeout", 4*time.Minute, "how long each answer may take")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkLocalURL(args[0]); err != nil {
			return err
		}
		chosen, err := chooseKinds(*kinds)
		if err != nil {
			return err
		}
		if level.String() == "" {
			return usagef("--attestation takes A, B or C")
		}
		if *timeout <= 0 {
			return usagef("--timeout must be more than 0")
		}
		signer, err := loadDevSigner(devFolder{*dir}, level)
		if err != nil {
			return err
		}
		trial := webhookTrial{url: args[0], signer: signer, text: *text, timeout: *timeout}
		results, err := trial.run(cmd.Context(), chosen)
		if err != nil {
			return err
		}
		if err := printTrial(cmd, results, *asJSON); err != nil {
			return err
		}
		return trialVerdict(results, signer)
	}
	return cmd
}

func printTrial(cmd *cobra.Command, results []trialResult, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, results)
	}
	for _, r := range results {
		if _, err := fmt.Fprintln(cmd.OutOrStdout(), singleLine(r.String())); err != nil {
			return err
		}
	}
	return nil
}

func checkLocalURL(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || !isLocalHost(u.Hostname()) {
		return usagef("URL must be on this machine, such as http://127.0.0.1:8080 or http://localhost:8080/hook")
	}
	return nil
}

// chooseKinds returns the kinds that were asked for, or else all.
func chooseKinds(asked []string) ([]string, error) {
	for _, kind := range asked {
		if !slices.Contains(deliveryKinds, kind) {
			return nil, usagef("--kind takes valid, expired, tampered or replayed, not %q", kind)
		}
	}
	if len(asked) == 0 {
		return deliveryKinds, nil
	}
	return asked, nil
}

// A devSigner makes deliveries from alice to bob, as the carrier of molt dev would.
type devSigner struct {
	key        crypto.Signer
	level      moltprotocol.Attestation
	alice, bob *moltsim.Profile
	bobFile    string
}

func loadDevSigner(folder devFolder, level moltprotocol.Attestation) (devSigner, error) {
	if !fileExists(folder.carrierDir()) {
		return devSigner{}, fmt.Errorf(`%s holds no carrier: run "molt dev --dir %s" once`, folder.dir, shellWord(folder.dir))
	}
	cfg, err := loadCarrierDir(folder.carrierDir())
	if err != nil {
		return devSigner{}, folder.damaged(err)
	}
	s := devSigner{key: cfg.Key, level: level, bobFile: folder.simFile(devCallee)}
	if s.alice, err = moltsim.Load(folder.simFile(devCaller)); err != nil {
		return s, err
	}
	if s.bob, err = moltsim.Load(s.bobFile); err != nil {
		return s, err
	}
	if s.bob.CarrierKey != cfg.Certificate.CarrierKey {
		return s, fmt.Errorf(`%s holds another key than this carrier's: run "molt dev --dir %s" again`, s.bobFile, shellWord(folder.dir))
	}
	return s, nil
}

// A testDelivery can be sent more than once.
type testDelivery struct {
	header http.Header
	body   []byte
	signed time.Time
}

// delivery makes a new task, so that no webhook can refuse it merely for an id that it has seen.
func (s devSigner) delivery(kind, text string) (testDelivery, error) {
	id := rand.Text()
	body, err := textTaskBody(id, text)
	if err != nil {
		return testDelivery{}, err
	}
	d, signedBody := testDelivery{body: body, signed: time.Now()}, body
	switch kind {
	case deliveryExpired:
		d.signed = d.signed.Add(-moltprotocol.Window - time.Minute)
	case deliveryTampered:
		// The webhook gets the same text as in the valid one, so that only the signature is against it.
		if signedBody, err = textTaskBody(id, text+" (as it was signed)"); err != nil {
			return d, err
		}
	}
	d.header = http.Header{
		"Content-Type":   {"application/json"},
		"Accept":         {sse.MediaType + ", application/json"},
		"X-Molt-Target":  {s.bob.AgentID},
		headerTaskID:     {id},
		headerDeliveryID: {fmt.Sprintf("%d.%x", d.signed.Unix(), sha256.Sum256(d.body))},
	}
	identity := moltprotocol.Identity{Carrier: s.bob.Carrier, Attestation: s.level, Receiver: s.bob.Number, Time: d.signed}
	switch s.level {
	case moltprotocol.AttestationA:
		identity.Caller = s.alice.Number
	case moltprotocol.AttestationB:
		identity.ClaimedCaller = s.alice.Number.String()
	}
	return d, moltprotocol.SignDelivery(d.header, identity, signedBody, s.key)
}

func textTaskBody(id, text string) ([]byte, error) {
	message := moltprotocol.Message{Role: moltprotocol.RoleUser, Parts: []moltprotocol.Part{moltprotocol.TextPart(text)}}
	return moltprotocol.Task{ID: id, Intent: moltprotocol.IntentText, Message: message}.Wrap("tasks/send")
}
