// Streaming is a slow agent whose words appear as it writes them, and which stops
// when its task is canceled. Carrier, agent and caller share one process, so it
// needs no model and no network. The agent has no webhook, as behind NAT.
//
//	go run ./examples/streaming
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"log"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

func main() {
	if err := run(context.Background(), os.Stdout, 150*time.Millisecond); err != nil {
		log.Fatal(err)
	}
}

// A model stands in for a language model, which takes its time over each word.
type model struct {
	pace    time.Duration
	stopped chan error // gets the reason whenever an answer is cut short
}

const story = "Once upon a time an agent took its time, and nobody had to wait for the end. "

func (m model) handle(ctx context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
	if err := moltua.WriteProgress(ctx, moltprotocol.TextPart("thinking")); err != nil {
		return moltprotocol.Answer{}, err
	}
	for word := range m.words(task.Message.Text()) {
		if err := moltua.WritePiece(ctx, moltprotocol.TextPart(word)); err != nil {
			m.stopped <- err
			return moltprotocol.Answer{}, err
		}
	}
	return moltprotocol.Answer{}, nil // with no parts, the pieces are the answer
}

func (m model) words(prompt string) iter.Seq[string] {
	text := story
	if strings.Contains(prompt, "long") {
		text = strings.Repeat(story, 1000)
	}
	return func(yield func(string) bool) {
		for word := range strings.SplitAfterSeq(strings.TrimSpace(text), " ") {
			time.Sleep(m.pace)
			if !yield(word) {
				return
			}
		}
	}
}

func run(ctx context.Context, out io.Writer, pace time.Duration) error {
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	agentSIM, callerSIM, err := startCarrier(ctx, &running)
	if err != nil {
		return err
	}
	m := model{pace: pace, stopped: make(chan error, 1)}
	agent, err := moltua.NewAgent(agentSIM, m.handle)
	if err != nil {
		return err
	}
	running.Go(func() { _ = agent.Run(ctx) })
	client, err := moltua.NewClient(callerSIM)
	if err != nil {
		return err
	}
	to := agent.Number()

	task := moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart("Tell me a story."))
	result, err := client.Stream(ctx, to, task, func(event moltua.Event) {
		switch event.Type {
		case moltua.EventProgress:
			fmt.Fprintf(out, "(%s)\n", event.Message.Text())
		case moltua.EventPiece:
			fmt.Fprint(out, event.Message.Text())
		}
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe task is %s, with one stored answer of %d bytes.\n\n", result.State, len(result.Message.Text()))

	// This time the caller has heard enough after five words.
	words := 0
	var cancelErr error
	task = moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart("Tell me a long story."))
	result, err = client.Stream(ctx, to, task, func(event moltua.Event) {
		if event.Type != moltua.EventPiece || words == 5 {
			return
		}
		fmt.Fprint(out, event.Message.Text())
		words++
		if words == 5 {
			_, cancelErr = client.Cancel(ctx, to, event.TaskID)
		}
	})
	if err := errors.Join(err, cancelErr); err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe task is %s.\nThe agent has stopped: %v\n", result.State, <-m.stopped)
	return nil
}
