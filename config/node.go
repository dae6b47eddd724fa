package config

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxNodes and maxText bound a document after its aliases are expanded. The
// text is that of each value with all the keys above it, which its place repeats.
const maxNodes, maxText = 200_000, 16 << 20

// maxSigns bounds what the parser builds before its values can be counted, which may
// take hundreds of times the text. Each sign begins two values at most.
const maxSigns, signs = 2 * maxNodes, ",:-?[{"

// maxDepth bounds nesting, and with it an alias that contains itself.
const maxDepth = 32

type shape int

const (
	scalar shape = iota
	list
	mapping
	// label is a label's value: text, or YAML, as the setting requires.
	label
)

// node is one setting as the user wrote it, in a label or a file.
type node struct {
	key      string
	place    string
	shape    shape
	text     string
	children []*node
	// merged marks one that came in through <<, and so gives way to its siblings.
	merged bool
	// null tells a value that was left out from one that is "".
	null bool
	// blank tells a null that was written as nothing from one that was spelt out.
	blank bool
	// unset marks a null setting that is to be taken as absent, unless an empty value means something for it.
	unset bool
}

// labelNode nests value under path, as YAML would have it.
func labelNode(name string, path []string, value string) *node {
	n := &node{place: "label " + name, shape: label, text: value}
	for _, key := range slices.Backward(path) {
		n.key = key
		n = &node{place: n.place, shape: mapping, children: []*node{n}}
	}
	return n
}

// dropExtensions removes the x- keys which, as in Compose, are a home for anchors.
func (n *node) dropExtensions() {
	n.children = slices.DeleteFunc(n.children, func(n *node) bool { return strings.HasPrefix(strings.ToLower(n.key), "x-") })
}

// expanded reads a label's value as YAML.
func (n *node) expanded() (*node, error) {
	if n.shape != label {
		return n, nil
	}
	// GoDoxy takes tabs for indentation here.
	return parseYAML(strings.ReplaceAll(n.text, "\t", "  "), func(_ int, path string) string {
		if path == "" {
			return n.place
		}
		return n.place + ", key " + path
	})
}

// parseYAML reads one document. place names a setting by its line and path.
func parseYAML(text string, place func(line int, path string) string) (*node, error) {
	count := 0
	for _, sign := range signs {
		count += strings.Count(text, string(sign))
	}
	if count > maxSigns {
		return nil, wrong(fmt.Sprintf("this has too many values: more than %d of the signs %s", maxSigns, signs), "check that it is the right file")
	}
	var doc, extra yaml.Node
	dec := yaml.NewDecoder(strings.NewReader(text))
	if err := dec.Decode(&doc); errors.Is(err, io.EOF) {
		return &node{place: place(1, "")}, nil
	} else if err != nil {
		return nil, notYAML(text, err)
	}
	for {
		if err := dec.Decode(&extra); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, notYAML(text, err)
		}
		if extra.Content[0].Tag != "!!null" {
			return nil, wrong(fmt.Sprintf("a second document begins at line %d", extra.Line), "remove the --- and merge the two")
		}
	}
	b := treeBuilder{place: place}
	return b.build(doc.Content[0], doc.Content[0].Line, "", 0)
}

func notYAML(text string, err error) error {
	reason := strings.TrimPrefix(err.Error(), "yaml: ")
	// The name of the anchor may be a password that begins with a star.
	if line, _, found := strings.Cut(reason, "unknown anchor"); found {
		return wrong("not valid YAML: "+line+"a value begins with *, but names no anchor", "put quotes around it, or define the anchor above it")
	}
	return wrong("not valid YAML: "+reason, likelyFix(text))
}

// likelyFix looks for what pasting leaves behind, which the parser's own words never name.
func likelyFix(text string) string {
	for i, line := range strings.Split(text, "\n") {
		switch content := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(content, "```"):
			return fmt.Sprintf("remove the ``` on line %d", i+1)
		case strings.HasPrefix(content, "\t"):
			return fmt.Sprintf("indent line %d with spaces, not tabs", i+1)
		case strings.HasPrefix(content, "\u00a0"), strings.Contains(content, ":\u00a0"):
			return fmt.Sprintf("replace the no-break space on line %d with a plain one", i+1)
		}
	}
	return "indent with spaces, and put quotes around values that hold : # { or ["
}

// withoutValue hides the second half of a key that was written as NAME=secret or NAME:secret.
func withoutValue(key string) string {
	if i := strings.IndexAny(key, "=:"); i >= 0 {
		return key[:i+1] + "..."
	}
	return key
}

type treeBuilder struct {
	place func(line int, path string) string
	// count and textSize are totals so far.
	count, textSize int
}

func (b *treeBuilder) build(y *yaml.Node, line int, path string, depth int) (*node, error) {
	b.count, b.textSize = b.count+1, b.textSize+len(path)+len(y.Value)
	if b.count > maxNodes || b.textSize > maxText || depth > maxDepth {
		return nil, wrong(fmt.Sprintf("near line %d, there are more than %d values, %d MiB of text or %d levels once aliases are expanded", line, maxNodes, maxText>>20, maxDepth),
			"use fewer aliases, and none inside itself")
	}
	// YAML would take such a value for a tag, and drop it without a word.
	if strings.HasPrefix(y.Tag, "!") && !strings.HasPrefix(y.Tag, "!!") {
		return nil, wrong(fmt.Sprintf("the value at line %d begins with !", y.Line), "put quotes around it")
	}
	n := &node{place: b.place(line, path)}
	switch y.Kind {
	case yaml.AliasNode:
		return b.build(y.Alias, line, path, depth+1)
	case yaml.MappingNode:
		n.shape = mapping
		return n, b.addPairs(n, y, path, depth)
	case yaml.SequenceNode:
		n.shape = list
		for _, item := range y.Content {
			child, err := b.build(item, item.Line, path, depth+1)
			if err != nil {
				return nil, err
			}
			n.children = append(n.children, child)
		}
	default:
		if n.null = y.Tag == "!!null"; !n.null {
			n.text = y.Value
		}
		n.blank = n.null && y.Value == ""
	}
	return n, nil
}

// addPairs fills a mapping. Its own keys beat those merged in with <<.
func (b *treeBuilder) addPairs(n *node, y *yaml.Node, path string, depth int) error {
	var merged []*node
	taken := map[string]bool{}
	for i := 0; i < len(y.Content); i += 2 {
		key, value := y.Content[i], y.Content[i+1]
		if key.Kind != yaml.ScalarNode { // the name of an anchor would pass for the key
			return wrong(fmt.Sprintf("the key at line %d is not a plain name", key.Line), "write it out, and put quotes around what holds * { or [")
		}
		b.textSize += len(key.Value)
		childPath := path
		if key.Tag != "!!merge" {
			childPath = strings.TrimPrefix(path+"."+withoutValue(key.Value), ".")
		}
		child, err := b.build(value, key.Line, childPath, depth+1)
		switch {
		case err != nil:
			return err
		case key.Tag != "!!merge":
			child.key, taken[key.Value] = key.Value, true
			n.children = append(n.children, child)
		case child.shape == list:
			merged = append(merged, child.children...)
		default:
			merged = append(merged, child)
		}
	}
	for _, source := range merged {
		if source.shape != mapping {
			return wrong(fmt.Sprintf("<< near line %d merges something that is not a mapping", y.Line), "point it at an anchor on a mapping")
		}
		for _, child := range source.children {
			if !taken[child.key] {
				taken[child.key], child.merged = true, true
				n.children = append(n.children, child)
			}
		}
	}
	return nil
}
