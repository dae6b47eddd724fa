package sablier

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/internal/catalog"
)

const (
	maxSession = 30 * 24 * time.Hour
	maxTimeout = time.Hour
)

// call is a parsed request to one of the strategies: blocking, dynamic or poke.
type call struct {
	services                          []catalog.Service
	sessionDuration, timeout, refresh time.Duration
	displayName                       string
	showDetails                       bool
}

// parseCall reads a strategy's query, and selects from all the services that it names, or those of its group. A duration that is
// missing or zero gets its default. It returns a problem if the query is invalid, or names an unknown service or group.
func parseCall(query url.Values, all []catalog.Service) (*call, *problem) {
	c := &call{sessionDuration: config.DefaultSession, timeout: time.Minute, refresh: 5 * time.Second}
	for _, d := range []struct {
		name  string
		into  *time.Duration
		limit time.Duration
	}{{"session_duration", &c.sessionDuration, maxSession}, {"timeout", &c.timeout, maxTimeout}, {"refresh_frequency", &c.refresh, maxTimeout}} {
		text := query.Get(d.name)
		if text == "" {
			continue
		}
		parsed, err := time.ParseDuration(text)
		if err != nil || parsed < 0 || parsed > d.limit {
			return nil, &problem{Status: http.StatusBadRequest, Detail: fmt.Sprintf("%s is not a duration of at most %s; write one such as 5m", d.name, d.limit)}
		}
		*d.into = cmp.Or(parsed, *d.into) // zero selects the default
	}
	c.showDetails, _ = strconv.ParseBool(query.Get("show_details"))
	names, group := slices.DeleteFunc(query["names"], func(name string) bool { return name == "" }), query.Get("group")
	c.displayName = cmp.Or(query.Get("display_name"), group, strings.Join(names, ", "))

	if (len(names) == 0) == (group == "") {
		return nil, &problem{Status: http.StatusBadRequest, Detail: "give either names or group"}
	}
	for _, s := range all {
		if group != "" && s.Sablier.InGroup(group) || slices.Contains(names, s.Name) {
			c.services = append(c.services, s)
		}
	}
	// The response is the same for a container that does not exist and for one that has not opted in.
	for _, name := range names {
		if !slices.ContainsFunc(c.services, func(s catalog.Service) bool { return s.Name == name }) {
			return nil, &problem{Status: http.StatusNotFound, Detail: fmt.Sprintf("no container called %q has the label sablier.enable=true", name)}
		}
	}
	if len(c.services) == 0 {
		return nil, &problem{Status: http.StatusNotFound, Detail: fmt.Sprintf("no container has the labels sablier.enable=true and sablier.group=%s", group)}
	}
	return c, nil
}
