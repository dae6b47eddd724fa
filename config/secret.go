package config

import (
	"log/slog"
	"os"
	"strings"
	"unicode"
)

// fromEnvironment wraps parse so that a value of the form ${NAME} is taken from dormouse's environment.
// A secret then need not be written in a file. A variable that is unset or blank is an error.
func fromEnvironment[T any](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (none T, err error) {
		rest, opens := strings.CutPrefix(s, "${")
		name, closes := strings.CutSuffix(rest, "}")
		if opens && closes {
			if name == "" || strings.ContainsFunc(name, notInVariable) { // the error quotes nothing, since ${NAME:-default} may contain a secret
				return none, invalid("only a variable's name can stand between ${ and }", "write ${NAME}, with no default")
			}
			if s = strings.TrimSpace(os.Getenv(name)); s == "" { // a variable that was filled from a file often ends with a newline
				return none, invalid("the variable "+name+" is not set", "set it in dormouse's environment, or write the value here")
			}
		}
		return parse(s)
	}
}

// notInVariable reports whether a character cannot occur in the name of an environment variable.
func notInVariable(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }

// Secret is text that appears as "(secret)" when it is printed, logged or
// marshalled. Convert it to a string to get the text.
type Secret string

// String returns "(secret)" in place of the text.
func (Secret) String() string { return "(secret)" }

// GoString hides the secret from %#v.
func (s Secret) GoString() string { return s.String() }

// LogValue hides the secret from a log.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }

// MarshalText hides the secret from JSON.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func parseSecret(s string) (Secret, error) { return Secret(s), nil }
