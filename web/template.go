package web

import (
	"bytes"
	"html/template"
	"io"
	"net/http"
)

// Template is an operator's own loading page. A nil one stands for ours.
type Template struct{ page *template.Template }

// ParseTemplate reads an html/template, which is given a [Loading].
func ParseTemplate(text string) (*Template, error) {
	own, err := template.New("loading_page").Parse(text)
	if err != nil {
		return nil, err
	}
	// Unknown fields, and markup that cannot be escaped, show only now.
	for _, sample := range []Loading{{}, {Host: "a", Steps: []string{"a"}, Elapsed: 1, Expected: 1, Retry: true}} {
		if err := own.Execute(io.Discard, sample); err != nil {
			return nil, err
		}
	}
	return &Template{own}, nil
}

// Serve answers with the page, followed by what makes it move on once the app is ready.
func (t *Template) Serve(w http.ResponseWriter, l Loading) {
	var body bytes.Buffer
	if t == nil || t.page.Execute(&body, l) != nil {
		l.Serve(w)
		return
	}
	setPageHeaders(w.Header())
	w.WriteHeader(l.status(w.Header()))
	_, _ = body.WriteTo(w) // these fail only if the visitor has left
	_ = page.ExecuteTemplate(w, "follow.html", l)
}
