package config

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"dormouse/internal/spelling"
	"dormouse/internal/testenv"
)

// keyFinder finds the keys of a file by offering it every word that the source has in quotes.
type keyFinder struct {
	words []string
	load  func(text string) Faults
}

func newKeyFinder(t *testing.T, load func(text string) Faults) keyFinder {
	t.Helper()
	files, err := filepath.Glob("*.go")
	testenv.Check(t, err)
	words := map[string]string{}
	for _, file := range slices.DeleteFunc(files, func(name string) bool { return strings.HasSuffix(name, "_test.go") }) {
		source, err := os.ReadFile(file)
		testenv.Check(t, err)
		for _, match := range regexp.MustCompile(`"([a-z]\w+)"`).FindAllStringSubmatch(string(source), -1) {
			// Of two spellings, the one in lower case with the most underscores.
			if word, had := match[1], words[spelling.Fold(match[1])]; len(word) > len(had) || len(word) == len(had) && word > had {
				words[spelling.Fold(word)] = word
			}
		}
	}
	return keyFinder{slices.Sorted(maps.Values(words)), load}
}

// keys lists those at and below the place in a document that around puts its argument in.
func (e keyFinder) keys(path string, around func(string) string) (found []string) {
	const nonsense = "zzzzzzzzzz"
	unknown := regexp.MustCompile(`(?:there is no setting|does not offer) ("\w+")`)
	refused := func(words ...string) map[string]bool {
		is := map[string]bool{}
		for _, fault := range e.load(around("{" + strings.Join(words, ": , ") + ": }")) {
			if match := unknown.FindStringSubmatch(fault.Problem); match != nil {
				is[match[1]] = true
			}
		}
		return is
	}
	if !refused(nonsense)[strconv.Quote(nonsense)] {
		return nil
	}
	notHere := refused(e.words...)
	for _, word := range e.words {
		// If none is refused, one of them has made it look like another kind of file.
		if notHere[strconv.Quote(word)] || len(notHere) == 0 && !maps.Equal(refused(word, nonsense), refused(nonsense)) {
			continue
		}
		found = append(found, path+word)
		for _, form := range [][2]string{{".", "%s"}, {"[].", "[%s]"}, {".NAME.", "{name: %s}"}} {
			below := e.keys(path+word+form[0], func(inner string) string { return around("{" + word + ": " + fmt.Sprintf(form[1], inner) + "}") })
			found = append(found, below...)
			if below != nil {
				break
			}
		}
	}
	return found
}

func TestKeysAreAsPromised(t *testing.T) {
	dir := t.TempDir()
	whole := func(document string) string { return document }
	server := newKeyFinder(t, func(text string) Faults {
		_, faults := LoadServer(write(t, dir, "d.yaml", text))
		return faults
	})
	workload := newKeyFinder(t, func(text string) Faults {
		_, faults := LoadWorkload(write(t, dir, "w.yaml", text), DefaultSleep())
		return faults
	})
	testenv.Promised(t, "keys.txt", slices.Concat(server.keys("server: ", whole), workload.keys("workload: ", whole)))
}

func TestLabelsAreAsPromised(t *testing.T) {
	route := newKeyFinder(t, func(text string) Faults {
		_, faults := FromLabels("app", map[string]string{"proxy.app": text}, nil, DefaultSleep())
		return faults
	})
	names := route.keys("proxy.ALIAS.", func(document string) string { return document })
	for _, name := range slices.AppendSeq(new(labelReader).fields().names(), maps.Keys(shortcuts())) {
		names = append(names, labelPrefix+name)
	}
	for _, name := range new(Service).sablierFields().names() {
		names = append(names, sablierPrefix+name)
	}
	testenv.Promised(t, "labels.txt", names)
}
