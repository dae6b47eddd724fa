package config

import (
	"os"
	"strings"
)

// fromEnvironment takes a value of the form ${NAME} from dormouse's
// environment, so that a secret need not stand in a file.
func fromEnvironment[T any](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (none T, err error) {
		rest, opens := strings.CutPrefix(s, "${")
		name, closes := strings.CutSuffix(rest, "}")
		if opens && closes {
			if s = os.Getenv(name); s == "" {
				return none, wrong("the variable "+name+" is not set", "set it in dormouse's environment, or write the value here")
			}
		}
		return parse(s)
	}
}
