package guard

import (
	"net/netip"
	"reflect"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dormouse/config"
	"dormouse/proxy/internal/netutil"
)

func equal[T any](tb testing.TB, got, want T) {
	tb.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		tb.Fatalf("(-want +got):\n%s", diff)
	}
}

func TestRouteWithoutGuardsHasNoStage(t *testing.T) {
	equal(t, len(NewChain(NewShared(0, nil), Route{Route: new(config.Route)}).stages), 0)
}

// A guard that can be configured but is missing from the table would leave its routes open.
func TestEveryGuardOfTheSettingsHasAStageThatChecksRequests(t *testing.T) {
	for field := range reflect.TypeFor[config.Guards]().Fields() {
		if field.Name == "RealIP" { // it refuses nobody
			continue
		}
		var route config.Route
		reflect.ValueOf(&route.Guards).Elem().FieldByIndex(field.Index).Set(reflect.New(field.Type.Elem()))
		if stages := NewChain(NewShared(0, nil), Route{Route: &route}).stages; len(stages) != 1 || stages[0].check == nil {
			t.Errorf("%s has no guard in the table", field.Name)
		}
	}
}

func TestWhitelistMatchesAddresses(t *testing.T) {
	chain := NewChain(NewShared(0, nil), Route{Route: &config.Route{Guards: config.Guards{Whitelist: &config.Whitelist{
		Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fe80::/10")},
	}}}})
	for address, want := range map[string]bool{
		"10.1.2.3:1": true, "[::ffff:10.1.2.3]:1": true, "[fe80::1%eth0]:1": true, "11.0.0.1:1": false, "[::1]:1": false, "@": false,
	} {
		if got := chain.Allows(netutil.AddrOf(address)); got != want {
			t.Errorf("%s admitted: %t", address, got)
		}
	}
}
