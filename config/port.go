package config

import (
	"slices"
	"strconv"
)

// Port is a TCP or UDP port of a container.
type Port struct {
	Number uint16
	UDP    bool
}

// String returns the port's number, followed by "/udp" for a UDP port.
func (p Port) String() string {
	if p.UDP {
		return strconv.Itoa(int(p.Number)) + "/udp"
	}
	return strconv.Itoa(int(p.Number))
}

// guessPort returns the exposed port that is most likely to speak scheme: a common web port, or else the lowest. An HTTP
// scheme never gets a well-known port of another protocol, such as SSH. It returns 0 if no port could speak scheme.
func guessPort(exposed []Port, scheme Scheme) uint16 {
	neverHTTP := []uint16{22, 25, 53, 3306, 5432, 6379, 11211, 27017} // SSH, SMTP, DNS and common databases
	var candidates []uint16
	for _, port := range exposed {
		if port.UDP == (scheme == UDP) && (!scheme.IsHTTP() || !slices.Contains(neverHTTP, port.Number)) {
			candidates = append(candidates, port.Number)
		}
	}
	preferred := []uint16{80, 8080, 3000, 8000, 443, 8443}
	if scheme == HTTPS {
		preferred = append([]uint16{443, 8443}, preferred...)
	}
	for _, number := range preferred {
		if slices.Contains(candidates, number) {
			return number
		}
	}
	if len(candidates) == 0 {
		return 0
	}
	return slices.Min(candidates)
}

// guessScheme returns the scheme of a route that sets none, and that leads to the port number. listens
// says that the route listens on a port of its own: the result is then UDP if number is exposed only
// for UDP, and otherwise TCP. Any other route gets HTTPS if number ends in 443, and otherwise HTTP.
func guessScheme(exposed []Port, number uint16, listens bool) Scheme {
	switch {
	case listens && slices.Contains(exposed, Port{number, true}) && !slices.Contains(exposed, Port{number, false}):
		return UDP
	case listens:
		return TCP
	case number%1000 == 443:
		return HTTPS
	}
	return HTTP
}
