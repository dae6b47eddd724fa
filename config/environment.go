package config

import (
	"os"
	"strings"
	"unicode"
)

// fromEnvironment takes a value of the form ${NAME} from dormouse's
// environment, so that a secret need not stand in a file.
func fromEnvironment[T any](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (none T, err error) {
		rest, opens := strings.CutPrefix(s, "${")
		name, closes := strings.CutSuffix(rest, "}")
		if opens && closes {
			if name == "" || strings.ContainsFunc(name, notInVariable) { // it is not quoted: ${NAME:-default} holds a secret
				return none, wrong("only a variable's name can stand between ${ and }", "write ${NAME}, with no default")
			}
			if s = strings.TrimSpace(os.Getenv(name)); s == "" { // one filled from a file often ends with a newline
				return none, wrong("the variable "+name+" is not set", "set it in dormouse's environment, or write the value here")
			}
		}
		return parse(s)
	}
}

func notInVariable(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }
