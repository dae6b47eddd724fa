package api

import (
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// Other tests compare the description with the routes and the JSON.
func TestRoutesFieldsAndCodesAreAsPromised(t *testing.T) {
	var names []string
	d, _ := readDescription[description](t)
	for path, operations := range d.Paths {
		for method := range operations {
			names = append(names, strings.ToUpper(method)+" "+path)
		}
	}
	var visit func(name string, s schema)
	visit = func(name string, s schema) {
		for _, value := range s.Enum {
			names = append(names, name+" = "+value)
		}
		for field, inner := range s.Properties {
			names = append(names, strings.TrimSpace(name+"."+field+" "+inner.Type))
			visit(name+"."+field, inner)
		}
		if s.Items != nil {
			visit(name+"[]", *s.Items)
		}
	}
	for name, s := range d.Components.Schemas {
		visit(name, s)
	}
	testenv.Promised(t, "routes.txt", names)
}
