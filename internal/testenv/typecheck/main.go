// Typecheck checks the program for each OS/ARCH that it is given. That finds what
// a build would, in a fraction of the time.
package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"log"
	"os"
	"strings"

	"golang.org/x/tools/go/packages"
)

func main() {
	for _, platform := range os.Args[1:] {
		system, arch, _ := strings.Cut(platform, "/")
		program, err := packages.Load(&packages.Config{
			Mode: packages.NeedTypes | packages.NeedSyntax | packages.NeedImports | packages.NeedDeps,
			Env:  append(os.Environ(), "GOOS="+system, "GOARCH="+arch, "CGO_ENABLED=0"),
			ParseFile: func(files *token.FileSet, name string, source []byte) (*ast.File, error) {
				return parser.ParseFile(files, name, source, parser.SkipObjectResolution)
			},
		}, "dormouse/cmd/dormouse")
		if err != nil {
			log.Fatal(err)
		}
		if packages.PrintErrors(program) > 0 {
			log.Fatal("the program does not compile for ", platform)
		}
	}
}
