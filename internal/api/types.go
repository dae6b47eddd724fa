package api

import (
	"cmp"
	"errors"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
	"dormouse/internal/state/cache"
	"dormouse/internal/tenant"
	"dormouse/provider"
	"dormouse/watcher"
)

// Overview lists the server's services, routes, pools, engines and configuration errors.
type Overview struct {
	Services []Service `json:"services"`
	// StaticRoutes lead to addresses that never sleep.
	StaticRoutes []Route       `json:"staticRoutes,omitempty"`
	Pools        []Pool        `json:"pools"`
	Engines      []Engine      `json:"engines"`
	Faults       config.Faults `json:"faults"`
	// Nodes lists the nodes of a cluster. It is empty while the database is unavailable.
	Nodes []Node `json:"nodes,omitempty"`
}

// Service is a service's settings and, on a running server, its status.
type Service struct {
	Name               string            `json:"name"`
	Engine             string            `json:"engine"`
	Routes             []Route           `json:"routes"`
	DependsOn          []string          `json:"dependsOn,omitempty"`
	IdleTimeoutSeconds float64           `json:"idleTimeoutSeconds"`
	StopMethod         config.StopMethod `json:"stopMethod"`
	StopAfterSeconds   float64           `json:"stopAfterSeconds,omitempty"`
	*Status
}

// Status is what a service is doing.
type Status struct {
	State              watcher.State  `json:"state"`
	Since              time.Time      `json:"since"`
	Container          provider.State `json:"container"`
	Leases             int            `json:"leases"`
	Held               int            `json:"held"`
	SleepsAt           time.Time      `json:"sleepsAt,omitzero"`
	WaitingFor         string         `json:"waitingFor,omitempty"`
	WokenBy            string         `json:"wokenBy,omitempty"`
	KeptAwakeBy        []string       `json:"keptAwakeBy,omitempty"`
	FreedBytes         int64          `json:"freedBytes,omitempty"`
	Error              string         `json:"error,omitempty"`
	ExitCode           *int           `json:"exitCode,omitempty"`
	TypicalWakeSeconds float64        `json:"typicalWakeSeconds,omitempty"`
	AsleepSeconds      float64        `json:"asleepSeconds"`
}

// Route is a host or a port that leads to a service.
type Route struct {
	Alias       string        `json:"alias"`
	Scheme      config.Scheme `json:"scheme"`
	Listen      string        `json:"listen,omitempty"`
	ServerNames []string      `json:"serverNames,omitempty"`
	Host        string        `json:"host,omitempty"`
	Port        uint16        `json:"port"`
	Guards      []string      `json:"guards,omitempty"`
}

// Engine says whether an engine is connected.
type Engine struct {
	Name      string `json:"name"`
	Connected bool   `json:"connected"`
	Error     string `json:"error,omitempty"`
}

// Event is something that happened to a service.
type Event struct {
	Timestamp   time.Time         `json:"timestamp"`
	Service     string            `json:"service"`
	Type        watcher.EventType `json:"type"`
	Message     string            `json:"message"`
	TookSeconds float64           `json:"tookSeconds,omitempty"`
	Error       string            `json:"error,omitempty"`
	Figures     map[string]int64  `json:"figures,omitempty"`
}

// Error is the body of every failure.
type Error struct {
	Message string       `json:"error"`
	Code    string       `json:"code"`
	Details ErrorDetails `json:"details"`
}

// ErrorDetails has further facts about a failure. Only the fields that apply are set.
type ErrorDetails struct {
	Service  string `json:"service,omitempty"`
	ExitCode *int   `json:"exitCode,omitempty"`
	// Reason is why a claim expired, or why the cache has no space.
	Reason string `json:"reason,omitempty"`
	// Output is the end of what an app or a hook printed before it failed.
	Output string `json:"output,omitempty"`
	*Expiry
	*NoRoom
}

// NoRoom explains why the cache has no space.
type NoRoom cache.Error

func (e *Error) Error() string { return e.Message }

// Body is any type that the API sends as JSON.
type Body interface {
	Overview | Service | Event | Error | Pool | Tenant | ExecResult | File | Listing | Backup |
		PoolPage | ContainerPage | TenantPage | ActivityPage | DayPage |
		Synced | Verified | History | Imported | Pin | CacheStatus | CachePage | Eviction | Node | NodeList
}

// EmptyOverview returns an overview whose lists are encoded as [], where the zero value's would be null.
func EmptyOverview() Overview { return NewOverview(catalog.View{}, nil) }

// NewOverview converts a view of the catalog, and the pools, to the API's form.
func NewOverview(v catalog.View, pools []tenant.PoolView) Overview {
	return Overview{
		Services:     convertAll(v.Services, newService),
		StaticRoutes: convertAll(v.Static, newRoute),
		Pools:        convertAll(pools, newPool),
		Engines:      convertAll(v.Engines, newEngine),
		Faults:       append(config.Faults{}, v.Faults...),
	}
}

// convertAll returns the result of convert for each item. It never returns nil, which JSON would encode as null.
func convertAll[From, To any](items []From, convert func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func newEngine(e catalog.EngineStatus) Engine {
	return Engine{Name: e.Name, Connected: e.Err == nil, Error: errorText(e.Err)}
}

// newService converts a service to the API's form. It includes the service's present status, except in a preview.
func newService(s catalog.Service) Service {
	service := Service{
		Name: s.Name, Engine: s.Engine, Routes: convertAll(s.Routes, newRoute), DependsOn: s.DependsOn,
		IdleTimeoutSeconds: s.Sleep.IdleTimeout.Seconds(), StopMethod: cmp.Or(s.Sleep.Method(), config.Stop), StopAfterSeconds: s.Sleep.StopAfter.Seconds(),
	}
	if s.Watched != nil {
		status := s.Watched.Status()
		service.Status = &Status{
			State: status.State, Since: status.Since, Container: status.Container,
			Leases: status.Leases, Held: status.Held, SleepsAt: status.SleepsAt, WaitingFor: status.WaitingFor,
			WokenBy: status.WokenBy, KeptAwakeBy: status.KeptAwakeBy, FreedBytes: status.Freed,
			Error: errorText(status.Err), ExitCode: exitCode(status.Err),
			TypicalWakeSeconds: status.TypicalWake.Seconds(), AsleepSeconds: status.TimeAsleep.Seconds(),
		}
	}
	return service
}

func newRoute(r *config.Route) Route {
	route := Route{Alias: r.Alias, Scheme: r.Scheme, ServerNames: r.ServerNames, Host: r.Host, Port: r.Port, Guards: r.GuardNames()}
	if r.ListenPort != 0 {
		route.Listen = r.Listen()
	}
	return route
}

func newEvent(e watcher.Event) Event {
	return Event{Timestamp: e.Time, Service: e.Service, Type: e.Type, Message: e.Message, TookSeconds: e.Took.Seconds(), Error: errorText(e.Err), Figures: e.Figures}
}

// errorText returns err's message, or "" for nil.
func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// exitCode returns the exit code if err says that a container exited, and otherwise nil.
func exitCode(err error) *int {
	if exit, ok := errors.AsType[*watcher.ExitError](err); ok {
		return &exit.Code
	}
	return nil
}
