package config

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"go.yaml.in/yaml/v3"

	"dormouse/internal/spelling"
)

// sample is a file of testdata, and how to read a version of it.
type sample struct {
	text string
	read func(text string) (any, Faults)
}

func samples(tb testing.TB) map[string]sample {
	tb.Helper()
	name := filepath.Join(tb.TempDir(), "sample.yaml")
	saved := func(text string) string {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			panic(err) // a fuzz target may not use tb
		}
		return name
	}
	all := map[string]sample{}
	for kind, read := range map[string]func(string) (any, Faults){
		"server":   func(text string) (any, Faults) { return LoadServer(saved(text)) },
		"workload": func(text string) (any, Faults) { return LoadWorkload(saved(text), DefaultSleep()) },
		"labels": func(text string) (any, Faults) {
			var labels map[string]string
			if err := yaml.Unmarshal([]byte(text), &labels); err != nil { // as Compose would
				return nil, faultsOf("Compose", err)
			}
			return FromLabels("box", labels, nil, DefaultSleep())
		},
	} {
		text, err := os.ReadFile("testdata/" + kind + ".yaml")
		if err != nil {
			tb.Fatal(err)
		}
		all[kind] = sample{string(text), read}
	}
	return all
}

func replacing(pattern, with string) func(string) string {
	return func(text string) string { return regexp.MustCompile("(?m)"+pattern).ReplaceAllString(text, with) }
}

func changing(pattern string, change func(string) string) func(string) string {
	return func(text string) string { return regexp.MustCompile("(?m)"+pattern).ReplaceAllStringFunc(text, change) }
}

func TestEverySpellingReadsTheSame(t *testing.T) {
	const keys, words = `^[ -]*[a-z_.#0-9]+:`, `\b(true|false|json|warn|s3|dir|pause|sigint|mon-fri|https|h2c|docker|any|created|renew|retry|upload)$|- wake$`
	spellings := map[string]func(string) string{
		"CRLF":                replacing(`\n`, "\r\n"),
		"a BOM":               replacing(`\A`, "\ufeff"),
		"keys in capitals":    changing(keys, strings.ToUpper),
		"keys with hyphens":   changing(keys, replacing("_", "-")),
		"words in capitals":   changing(words, strings.ToUpper),
		"words in lower case": changing(`CMD`, strings.ToLower),
		"quoted numbers":      replacing(`: ([0-9.]+)$`, `: "$1"`),
		"yes":                 replacing(`: true$`, ": yes"),
		"on":                  replacing(`: true$`, ": On"),
		"5 min":               replacing(`: ([25])m$`, ": $1 min"),
		"24h":                 replacing(`: 1d$`, ": 24h"),
		"512MiB":              strings.NewReplacer("512m", "512MiB", "64m", "64 MB").Replace,
		"anchors": func(s string) string {
			return replacing(`: true$`, ": *on")(strings.Replace(s, ": true\n", ": &on true\n", 1))
		},
		"spaces after":     replacing(`\n`, " \t\n"),
		"spaces before":    replacing(`: (\S)`, " :   $1"),
		"spaces around =":  replacing(`=`, " = "),
		"spaces in quotes": replacing(`: ([0-9a-z.]*[0-9][0-9a-z.]*|true|pause)$`, `: " $1 "`),
	}
	options := []cmp.Option{cmpopts.IgnoreFields(Route{}, "Place"), cmpopts.EquateComparable(Route{}.Bind)}
	for kind, s := range samples(t) {
		want, faults := s.read(s.text)
		same(t, faults, nil)
		for name, respell := range spellings {
			t.Run(kind+" with "+name, func(t *testing.T) {
				got, faults := s.read(respell(s.text))
				same(t, faults, nil)
				same(t, got, want, options...)
			})
		}
	}
}

func TestUnknownKeyIsNamedWhereverItStands(t *testing.T) {
	for kind, s := range samples(t) {
		lines := strings.SplitAfter(s.text, "\n")
		for i, line := range lines {
			key := regexp.MustCompile(`^([ -]*)(\S*\.)?[a-z_]+:`).FindStringSubmatch(line)
			if key == nil {
				continue
			}
			stray, place := strings.Repeat(" ", len(key[1]))+"zzz: z\n", fmt.Sprintf("sample.yaml:%d:", i+1)
			if kind == "labels" {
				stray, place = key[2]+"zzz: z\n", "label "+key[2]+"zzz"
			} else if strings.Contains(key[1], "-") {
				continue // the key below it is in the same item
			}
			_, faults := s.read(strings.Join(lines[:i], "") + stray + strings.Join(lines[i:], ""))
			mentions(t, faults, place)
		}
	}
}

func TestCapitalMIsNeverSilentlyAMonth(t *testing.T) {
	const warned = `the unit M may stand for minutes or for months; write "m" or "months" (read as months)`
	service, faults := read("proxy.idle_timeout=5M;proxy.wake_timeout=1H30M")
	same(t, []any{service.Sleep.IdleTimeout, len(service.Routes), len(faults)}, []any{5 * month, 1, 2})
	mentions(t, faults, "label proxy.idle_timeout: "+warned)

	w, faults := loadWorkload(t, "image: app\nlimits: {max_lifetime: 30M, max_idle: 2 Months}")
	same(t, []any{w.Limits.MaxLifetime, w.Limits.MaxIdle, len(faults)}, []any{30 * month, 60 * 24 * time.Hour, 1})
	mentions(t, faults, "w.yaml:2: limits.max_lifetime: "+warned)

	for _, text := range []string{"ownership_time: 1M", "defaults: {wake_timeout: 0M}"} {
		_, faults = load(t, text)
		same(t, faults.HasErrors(), true)
	}
}

func TestWhatWouldBeMisreadIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"peer_advertise: node1:0":                "d.yaml:1: peer_advertise: \"node1:0\" is not an address that other nodes can dial",
		"swarm: {require_label: }":               `d.yaml:1: swarm.require_label: "" is not a label`,
		"docker: {require_label: =blue}":         `"=blue" is not a label`,
		"x-a: &http admin\n*http : 81":           "the key at line 2 is not a plain name",
		"services: {a: {environment: {[A]: b}}}": "the key at line 1 is not a plain name",
	} {
		_, faults := load(t, text)
		mentions(t, faults, want)
	}
}

func TestSmallFileCannotGrowLarge(t *testing.T) {
	long, many := strings.Repeat("k", 1000), strings.Repeat("*a,", 50_000)
	for name, text := range map[string]string{
		"a long value":    "x-a: &a " + long + "\ntrusted_proxies: [" + many + "]",
		"long keys above": "x-a: &a 1\nx-b: " + strings.Repeat("{"+long+": ", 20) + "[" + many + "]" + strings.Repeat("}", 20),
	} {
		t.Run(name, func(t *testing.T) {
			_, faults := load(t, text)
			mentions(t, faults, "16 MiB of text")
		})
	}
}

func TestRoutesOfAContainerAreBounded(t *testing.T) {
	labels := map[string]string{"proxy.aliases": "a"}
	for i := range maxRouteLabels - 1 {
		labels[fmt.Sprintf("proxy.a.middlewares.request.set_headers.h%d", i)] = "x"
	}
	s, faults := FromLabels("box", labels, []Port{{Number: 80}}, DefaultSleep())
	same(t, []any{len(s.Routes), faults}, []any{1, Faults(nil)})
	labels["proxy.aliases"] = "a,b"
	s, faults = FromLabels("box", labels, []Port{{Number: 80}}, DefaultSleep())
	same(t, []any{len(s.Routes), s.Unroutable}, []any{0, true})
	mentions(t, faults, "more than 1000 aliases and settings")
}

// FuzzFile reads its input as a server file and as a workload file.
func FuzzFile(f *testing.F) {
	all := samples(f)
	for _, seed := range []string{
		all["server"].text, all["workload"].text, "x-a: &a {b: *a}", "<<: [{http: 1}, 2]", "\xff\xfeh\x00", "a: 1\n---\n", "? [a]\n: b", "- !x", "image: a\nid: ''",
		"{image: a, volumes: {custom: [{}]}, healthcheck: {test: []}, sync: {retention: 1, mappings: [{}]}}",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		decoded, _ := decodeText([]byte(text))
		if regexp.MustCompile(`cert|file|loadingpage|root|\\|\$\{`).MatchString(spelling.Fold(decoded)) {
			t.Skip("it might open a file, or read a variable")
		}
		for _, kind := range []string{"server", "workload"} {
			got, faults := all[kind].read(text)
			for _, fault := range faults {
				if !strings.Contains(fault.Place, "sample.yaml") || fault.Problem == "" || fault.Fix == "" {
					t.Errorf("incomplete fault %#v", fault)
				}
			}
			if w, ok := got.(*Workload); ok && !faults.HasErrors() && (!filepath.IsLocal(w.ID) || strings.Count(w.Sync.Sink.Prefix, TenantVariable) != 1) {
				t.Errorf("unusable workload %+v", w)
			}
		}
	})
}
