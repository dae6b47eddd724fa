// Package headervar fills in the variables of a configured header, for clients' requests and for probes.
package headervar

import (
	"net/http"
	"strings"

	"dormouse/config"
)

// Values are what the variables stand for in one request.
type Values struct {
	Request *http.Request
	// Scheme, Host and Port are as the client dialled them.
	Scheme, Host, Port string
	// Client is the client's address, Upstream the route's alias, and User the name that a guard has verified.
	Client, Upstream, User string
	// Header returns the value of the request header with a canonical name.
	Header func(name string) string
}

// Expand returns a header's value with its variables filled in, and without control characters.
func (v Values) Expand(fragments []config.Fragment) string {
	var text strings.Builder
	for _, f := range fragments {
		text.WriteString(v.valueOf(f))
	}
	// A path or an argument may decode to a line break.
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return -1
		}
		return r
	}, text.String())
}

// valueOf returns the value of a fragment's variable, or the fragment's text if it is no variable.
func (v Values) valueOf(f config.Fragment) string {
	r := v.Request
	switch f.Variable {
	case config.VarMethod:
		return r.Method
	case config.VarScheme:
		return v.Scheme
	case config.VarHost:
		return v.Host
	case config.VarPort:
		return v.Port
	case config.VarAddr:
		return r.Host
	case config.VarPath:
		return r.URL.Path
	case config.VarQuery:
		return r.URL.RawQuery
	case config.VarURI:
		return r.URL.RequestURI()
	case config.VarURL:
		return v.Scheme + "://" + r.Host + r.URL.RequestURI()
	case config.VarRemoteHost:
		return v.Client
	case config.VarUpstream:
		return v.Upstream
	case config.VarHeader:
		return v.Header(http.CanonicalHeaderKey(f.Text))
	case config.VarAuthUser:
		return v.User
	case config.VarArg:
		return r.URL.Query().Get(f.Text)
	default:
		return f.Text
	}
}
