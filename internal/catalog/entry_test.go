package catalog

import (
	"testing"

	"dormouse/config"
)

func TestOnlyARouteThatChangedIsReplaced(t *testing.T) {
	before := reuseRoutes(nil, []config.Route{{Alias: "a", Port: 1, Place: "line 1"}, {Alias: "b", Port: 2, Place: "line 2"}})
	after := reuseRoutes(before, []config.Route{{Alias: "new", Place: "line 1"}, {Alias: "a", Port: 1, Place: "line 2"}, {Alias: "b", Port: 3, Place: "line 3"}})
	same(t, after[1] == before[0], true)
	same(t, after[1].Place, "line 2")
	same(t, after[2].Port, 3)
	same(t, before[1].Port, 2)
}
