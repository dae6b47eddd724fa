package sablier

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"dormouse/internal/catalog"
)

type status string

// The statuses of an instance. A session has the first two.
const (
	ready    status = "ready"
	notReady status = "not-ready"
	starting status = "starting"
	failed   status = "error"
)

// session is the status of a call's services, in Sablier's JSON format.
type session struct {
	Instances []member `json:"instances"`
	Status    status   `json:"status"`
	failed    error
}

type member struct {
	Instance instance `json:"instance"`
}

type instance struct {
	Name            string `json:"name"`
	CurrentReplicas int    `json:"currentReplicas"`
	DesiredReplicas int    `json:"desiredReplicas"`
	Status          status `json:"status"`
}

// newSession returns the status of the services, given the result of leaseOne for each.
func newSession(services []catalog.Service, errs []error) session {
	s := session{Status: ready}
	for i, err := range errs {
		one := instance{Name: services[i].Name, DesiredReplicas: 1}
		switch {
		case err == nil:
			one.CurrentReplicas, one.Status = 1, ready
		case errors.Is(err, errAntiAffinity):
			one.Status = notReady
		case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
			one.Status = starting
		default:
			one.Status, s.failed = failed, err
		}
		s.Instances = append(s.Instances, member{one})
		if err != nil {
			s.Status = notReady
		}
	}
	return s
}

// steps returns the lines for the loading page: one for each ready service, and a
// last line for the rest. The page shows all but the last line as done.
func (s session) steps() (steps []string) {
	var awaited []string
	for _, m := range s.Instances {
		if m.Instance.Status == ready {
			steps = append(steps, "Ready: "+m.Instance.Name)
		} else {
			awaited = append(awaited, m.Instance.Name)
		}
	}
	if len(awaited) > 0 {
		steps = append(steps, "Waiting for "+strings.Join(awaited, ", "))
	}
	return steps
}

// write sends the session as a JSON response, with its status in a header.
func (s session) write(w http.ResponseWriter) {
	s.Status.setHeader(w.Header())
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string]session{"session": s}) // fails only if the client has left
}

// setHeader sets the header from which proxies learn whether the session is ready.
func (s status) setHeader(h http.Header) { h.Set("X-Sablier-Session-Status", string(s)) }
