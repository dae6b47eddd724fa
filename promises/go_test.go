// Package promises lists the names that every later version keeps. The lists
// other than that of Go's names are checked where their names are defined.
package promises

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

func TestGoNamesAreAsPromised(t *testing.T) {
	public := slices.DeleteFunc(strings.Fields(testenv.Run(t, "go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "dormouse/...")),
		func(path string) bool { return strings.Contains(path, "/internal/") })
	// Without cgo, the packages are those that the tests of the binary compile anyway.
	t.Setenv("CGO_ENABLED", "0")
	exports := map[string]string{}
	for line := range strings.Lines(testenv.Run(t, "go", append([]string{"list", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, public...)...)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })

	var names []string
	for _, path := range public {
		pkg, err := compiled.Import(path)
		testenv.Check(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, line := range describe(pkg.Scope().Lookup(name)) {
					names = append(names, pkg.Name()+"."+name+line)
				}
			}
		}
	}
	testenv.Promised(t, "go.txt", names)
}

// describe returns what follows an object's name, and the same for each of its fields and methods.
func describe(object types.Object) (lines []string) {
	switch object.(type) {
	case *types.Const:
		return []string{" const " + spell(object.Type())}
	case *types.Var:
		return []string{" var " + spell(object.Type())}
	case *types.Func:
		return []string{" " + spell(object.Type())}
	}
	if fields, ok := object.Type().Underlying().(*types.Struct); ok {
		lines = []string{" type struct"}
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, "."+field.Name()+" "+spell(field.Type()))
			}
		}
	} else {
		lines = []string{" type " + spell(object.Type().Underlying())} // all of an interface: one more method breaks it
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, "."+method.Obj().Name()+" "+spell(method.Type()))
		}
	}
	return lines
}

// spell writes a type without the names of parameters, which are free to change.
func spell(t types.Type) string {
	switch t := t.(type) {
	case *types.Signature:
		parameters := spellAll(t.Params())
		if t.Variadic() {
			parameters = strings.TrimSuffix(parameters, ")") + "...)"
		}
		results := spellAll(t.Results())
		if t.Results().Len() < 2 {
			results = results[1 : len(results)-1]
		}
		return strings.TrimSpace("func" + parameters + " " + results)
	case *types.Interface:
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(spell(method.Type()), "func"))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	}
	return types.TypeString(t, (*types.Package).Name)
}

func spellAll(tuple *types.Tuple) string {
	var spelled []string
	for v := range tuple.Variables() {
		spelled = append(spelled, spell(v.Type()))
	}
	return "(" + strings.Join(spelled, ", ") + ")"
}
