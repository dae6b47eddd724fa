package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"dormouse/internal/testenv"
)

// prose returns a page without its blocks of code.
func prose(t *testing.T, page string) string {
	t.Helper()
	text, err := os.ReadFile(page)
	testenv.Check(t, err)
	return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(text), "")
}

// anchors names a page's headings as GitHub does.
func anchors(t *testing.T, page string) (names []string) {
	t.Helper()
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(prose(t, page), -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestEveryLinkOfTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	pages, err := filepath.Glob("../docs/*.md")
	testenv.Check(t, err)
	for _, page := range append(pages, "../README.md") {
		for _, link := range regexp.MustCompile(`(?:\]\(|src(?:set)?=")([^:)"]+)[)"]`).FindAllStringSubmatch(prose(t, page), -1) {
			target := page
			file, anchor, _ := strings.Cut(link[1], "#")
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			if !exists(target) || anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s: %s leads nowhere", page, link[1])
			}
		}
	}
}

// A link whose text is a Go name, and whose target is a Go file, has to lead to the declaration.
func TestEveryFunctionThatTheArchitectureLinksToIsInItsFile(t *testing.T) {
	t.Parallel()
	links := regexp.MustCompile("\\[`(\\w+)`\\]\\(([^)]+\\.go)\\)").FindAllStringSubmatch(prose(t, "../docs/architecture.md"), -1)
	if len(links) == 0 {
		t.Fatal("the page links to no function")
	}
	for _, link := range links {
		name, file := link[1], link[2]
		source, err := os.ReadFile(filepath.Join("../docs", file))
		testenv.Check(t, err)
		if !regexp.MustCompile(`(?m)^func (\([^)]+\) )?` + name + `\(`).Match(source) {
			t.Errorf("%s does not declare %s", file, name)
		}
	}
}
