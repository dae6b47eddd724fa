package api

import (
	"net/http"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"dormouse/internal/testenv"
)

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Items      *schema
	Required   []string
	Enum       []string
	Properties map[string]schema
}

type description struct {
	Paths      map[string]map[string]struct{ Security *[]any }
	Components struct{ Schemas map[string]schema }
}

func readDescription[T any](t *testing.T) (d T, text string) {
	t.Helper()
	data, err := os.ReadFile("openapi.yaml")
	testenv.Check(t, err)
	testenv.Check(t, yaml.Unmarshal(data, &d))
	return d, string(data)
}

func TestOpenAPIListsTheRoutes(t *testing.T) {
	needsToken := map[string]bool{"GET /healthz": false}
	for _, r := range (&Admin{Metrics: http.NotFoundHandler()}).routes() {
		needsToken[r.method+" "+strings.NewReplacer("...}", "}", "{$}", "").Replace(r.path)] = true
	}
	d, _ := readDescription[description](t)
	described := map[string]bool{}
	for path, operations := range d.Paths {
		for method, operation := range operations {
			described[strings.ToUpper(method)+" "+path] = operation.Security == nil
		}
	}
	same(t, described, needsToken)
}

func TestOpenAPIReferencesResolve(t *testing.T) {
	d, text := readDescription[struct{ Components map[string]map[string]any }](t)
	for _, ref := range regexp.MustCompile(`#/components/(\w+)/(\w+)`).FindAllStringSubmatch(text, -1) {
		if d.Components[ref[1]][ref[2]] == nil {
			t.Errorf("%s leads nowhere", ref[0])
		}
	}
}

func TestOpenAPIDescribesTheJSON(t *testing.T) {
	want := map[string]map[string]string{}
	for _, body := range []any{
		Overview{}, Event{}, Error{}, Request{}, ExecResult{}, Listing{}, Backup{}, PoolPage{}, ContainerPage{}, TenantPage{}, ActivityPage{},
		Synced{}, Verified{}, History{}, Imported{}, Pin{}, CacheStatus{}, CachePage{}, DayPage{}, NodeList{},
	} {
		jsonType(reflect.TypeOf(body), want)
	}
	d, _ := readDescription[description](t)
	described := map[string]map[string]string{}
	for name, s := range d.Components.Schemas {
		described[name] = map[string]string{}
		for field := range s.Properties {
			described[name][field] = s.Properties[field].String() + optionalUnless(slices.Contains(s.Required, field))
		}
	}
	same(t, described, want)
}

func (s schema) String() string {
	if s.Items != nil {
		return "[]" + s.Items.String()
	}
	return s.Type + strings.TrimPrefix(s.Ref, "#/components/schemas/")
}

func optionalUnless(required bool) string {
	if required {
		return ""
	}
	return ", optional"
}

// jsonType names t as a schema would, and adds the fields of each struct in it to objects.
func jsonType(t reflect.Type, objects map[string]map[string]string) string {
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		return jsonType(t.Elem(), objects)
	case kind == reflect.Slice:
		return "[]" + jsonType(t.Elem(), objects)
	case kind == reflect.String, t == reflect.TypeFor[time.Time]():
		return "string"
	case kind == reflect.Bool:
		return "boolean"
	case kind == reflect.Float64:
		return "number"
	case kind == reflect.Map:
		return "object"
	case kind != reflect.Struct:
		return "integer"
	}
	fields := map[string]string{}
	for _, f := range reflect.VisibleFields(t) {
		if name, options, _ := strings.Cut(f.Tag.Get("json"), ","); !f.Anonymous && name != "-" {
			// ErrorDetails has the fields of whichever of its parts applies.
			fields[name] = jsonType(f.Type, objects) + optionalUnless(options == "" && t != reflect.TypeFor[ErrorDetails]())
		}
	}
	objects[t.Name()] = fields
	return t.Name()
}
