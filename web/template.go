package web

import (
	"bytes"
	"html/template"
	"io"
	"net/http"
)

// Template is an operator's own loading page. A nil Template serves the built-in page.
type Template struct{ page *template.Template }

// ParseTemplate parses text as an html/template whose data is a [Loading]. It
// also runs the template on samples, to find errors early.
func ParseTemplate(text string) (*Template, error) {
	own, err := template.New("loading_page").Parse(text)
	if err != nil {
		return nil, err
	}
	// Unknown fields, and markup that cannot be escaped, are found only when the template runs.
	for _, sample := range []Loading{{}, {Host: "a", Steps: []string{"a"}, Elapsed: 1, Expected: 1, Retry: true}} {
		if err := own.Execute(io.Discard, sample); err != nil {
			return nil, err
		}
	}
	return &Template{own}, nil
}

// Serve responds with the operator's page, followed by a script that opens the app
// once it is ready. If t is nil or fails, it serves the built-in page.
func (t *Template) Serve(w http.ResponseWriter, l Loading) {
	var body bytes.Buffer
	if t == nil || t.page.Execute(&body, l) != nil {
		l.Serve(w)
		return
	}
	setPageHeaders(w.Header())
	w.WriteHeader(l.prepareStatus(w.Header()))
	_, _ = body.WriteTo(w) // these fail only if the visitor has left
	_ = page.ExecuteTemplate(w, "follow.html", l)
}
