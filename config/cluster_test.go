package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestDatabaseIsAURLThatNoFaultQuotes(t *testing.T) {
	t.Setenv("THE_DATABASE", "postgres://u:hunter2@db/d\n")
	for text, want := range map[string]string{
		"postgres://u:hunter2@db/d":                  "",
		"postgresql://u:hunter2%40@a:1,[::1]:2/d":    "",
		"postgres:///d?host=/run/postgresql":         "",
		"${THE_DATABASE}":                            "",
		"mysql://u:hunter2@db/d":                     "not a PostgreSQL URL",
		"host=db password=hunter2":                   "not a PostgreSQL URL",
		"postgres://u:p@hunter2@db/d":                "where the URL's password ends",
		"postgres://u:12/hunter2@db/d":               "where the URL's password ends",
		"${THE_DATABASE:-postgres://u:hunter2@db/d}": "only a variable's name",
	} {
		s, faults := load(t, "database: "+text)
		said := fmt.Sprintf("%v %+v", faults, s)
		if (want == "") != (len(faults) == 0 && s.Database != "") || !strings.Contains(said, want) || strings.Contains(said, "hunter2") {
			t.Errorf("%s: got %v", text, faults)
		}
	}
}
