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

// newSession tells how the booking of each service went.
func newSession(services []catalog.Service, errs []error) session {
	s := session{Status: ready}
	for i, err := range errs {
		one := instance{Name: services[i].Name, DesiredReplicas: 1}
		switch {
		case err == nil:
			one.CurrentReplicas, one.Status = 1, ready
		case errors.Is(err, errGivingWay):
			one.Status = notReady
		case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
			one.Status = starting
		default:
			one.Status, s.failed = failed, err
		}
		if s.Instances = append(s.Instances, member{one}); err != nil {
			s.Status = notReady
		}
	}
	return s
}

// steps describes the session for the waiting page, which shows all but the last step as done.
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

func (s session) send(w http.ResponseWriter) {
	s.Status.set(w.Header())
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string]session{"session": s}) // fails only if the client has left
}

// set writes the header that proxies act on.
func (s status) set(h http.Header) { h.Set("X-Sablier-Session-Status", string(s)) }
