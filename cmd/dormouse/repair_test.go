package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"dormouse/internal/api"
)

// lateInterrupt is a context that is cancelled too late to disturb a call: Err reports it, but Done does not.
type lateInterrupt struct {
	context.Context
	interrupted atomic.Bool
}

func (c *lateInterrupt) Err() error {
	if c.interrupted.Load() {
		return context.Canceled
	}
	return nil
}

func TestVerifyThatIsInterruptedBetweenTenantsFails(t *testing.T) {
	ctx := &lateInterrupt{Context: t.Context()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if r.Method == http.MethodGet {
			fmt.Fprint(w, `{"tenants": [{"id": "acme"}, {"id": "globex"}]}`)
			return
		}
		ctx.interrupted.Store(true)
		fmt.Fprint(w, `{"sound": true}`)
	}))
	defer server.Close()
	cmd := verifyCommand()
	cmd.SetContext(ctx)
	err := verifyAll(cmd, api.Client{Address: server.Listener.Addr().String()}, "", printer{Writer: io.Discard})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, although a tenant was not verified", err)
	}
}
