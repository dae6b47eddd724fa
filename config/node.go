package config

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxNodes and maxText limit a document after its YAML aliases are expanded. The text counted is
// each value plus all the keys above it, since the value's place repeats those keys.
const maxNodes, maxText = 200_000, 16 << 20

// maxPunctuation limits how many characters of punctuation a document may contain. This bounds
// what the parser builds before its values can be counted, which may take hundreds of times
// the memory of the text. Each such character begins two values at most.
const maxPunctuation, punctuation = 2 * maxNodes, ",:-?[{"

// maxDepth limits nesting, which also stops a YAML alias that contains itself.
const maxDepth = 32

// shape is the kind of value that a node has.
type shape int

const (
	scalar shape = iota
	list
	mapping
	// label is the value of a label, which is read as text or as YAML, whichever the setting requires.
	label
)

// node is one setting as the user wrote it, in a label or a file. Nested settings are its children.
type node struct {
	key      string
	place    string // as in [Fault]
	shape    shape
	text     string
	children []*node
	// merged is set for a key that came from a YAML merge (<<). The mapping's own keys override it.
	merged bool
	// null is set if the value is YAML's null, as opposed to the empty string.
	null bool
	// blank is set for a null that was written as nothing, as opposed to "null" or "~".
	blank bool
	// unset is set for a null setting that counts as absent, unless an empty value is valid for it.
	unset bool
}

// labelNode returns the tree for the label called name: value, nested in one mapping for each key of path.
func labelNode(name string, path []string, value string) *node {
	n := &node{place: "label " + name, shape: label, text: value}
	for _, key := range slices.Backward(path) {
		n.key = key
		n = &node{place: n.place, shape: mapping, children: []*node{n}}
	}
	return n
}

// asYAML returns the tree that results from parsing a label's value as YAML. It returns any other node unchanged.
func (n *node) asYAML() (*node, error) {
	if n.shape != label {
		return n, nil
	}
	// GoDoxy accepts tabs for indentation here.
	return parseYAML(strings.ReplaceAll(n.text, "\t", "  "), func(_ int, path string) string {
		if path == "" {
			return n.place
		}
		return n.place + ", key " + path
	})
}

// parseYAML parses a text of one YAML document into a tree. place formats the place of a setting from its line and its dotted
// path. An empty text gives an empty node. A second document is an error, as is a text beyond the limits on size and depth.
func parseYAML(text string, place func(line int, path string) string) (*node, error) {
	count := 0
	for _, character := range punctuation {
		count += strings.Count(text, string(character))
	}
	if count > maxPunctuation {
		return nil, invalid(fmt.Sprintf("this has too many values: more than %d of the signs %s", maxPunctuation, punctuation), "check that it is the right file")
	}
	var root *yaml.Node
	for dec := yaml.NewDecoder(strings.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF) && root == nil:
			return &node{place: place(1, "")}, nil
		case errors.Is(err, io.EOF):
			return (&treeBuilder{place: place}).build(root, root.Line, "", 0)
		case err != nil:
			return nil, syntaxError(text, err)
		case root == nil:
			root = doc.Content[0]
		case doc.Content[0].Tag != "!!null":
			return nil, invalid(fmt.Sprintf("a second document begins at line %d", doc.Line), "remove the --- and merge the two")
		}
	}
}

// syntaxError turns the YAML parser's error for text into a configuration error with a likely fix.
func syntaxError(text string, err error) error {
	reason := strings.TrimPrefix(err.Error(), "yaml: ")
	// The parser quotes the anchor's name, which may really be a password that begins with a star.
	if line, _, found := strings.Cut(reason, "unknown anchor"); found {
		return invalid("not valid YAML: "+line+"a value begins with *, but names no anchor", "put quotes around it, or define the anchor above it")
	}
	return invalid("not valid YAML: "+reason, likelyFix(text))
}

// likelyFix returns advice for text that is not valid YAML. It looks for the leftovers of
// pasting, such as code fences and tabs, which the parser's messages never name.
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

// withoutValue replaces the part after "=" or ":" with "...", in a key that was written as NAME=secret or NAME:secret.
func withoutValue(key string) string {
	if i := strings.IndexAny(key, "=:"); i >= 0 {
		return key[:i+1] + "..."
	}
	return key
}

// treeBuilder converts the YAML parser's nodes into a tree of settings, within the limits on size and depth.
type treeBuilder struct {
	place func(line int, path string) string
	// count and textSize are the nodes and the bytes of text that have been converted so far.
	count, textSize int
}

// build converts y and everything under it, and expands YAML aliases. line, path
// and depth say where y is in the document.
func (b *treeBuilder) build(y *yaml.Node, line int, path string, depth int) (*node, error) {
	b.count++
	b.textSize += len(path) + len(y.Value)
	if b.count > maxNodes || b.textSize > maxText || depth > maxDepth {
		return nil, invalid(fmt.Sprintf("near line %d, there are more than %d values, %d MiB of text or %d levels once aliases are expanded", line, maxNodes, maxText>>20, maxDepth),
			"use fewer aliases, and none inside itself")
	}
	// YAML would read such a value as a tag, and silently drop it.
	if strings.HasPrefix(y.Tag, "!") && !strings.HasPrefix(y.Tag, "!!") {
		return nil, invalid(fmt.Sprintf("the value at line %d begins with !", y.Line), "put quotes around it")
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
		n.null = y.Tag == "!!null"
		if !n.null {
			n.text = y.Value
		}
		n.blank = n.null && y.Value == ""
	}
	return n, nil
}

// addPairs adds the entries of the YAML mapping y to n as children. The mapping's
// own keys override those merged in with <<.
func (b *treeBuilder) addPairs(n *node, y *yaml.Node, path string, depth int) error {
	var merged []*node
	taken := map[string]bool{}
	for i := 0; i < len(y.Content); i += 2 {
		key, value := y.Content[i], y.Content[i+1]
		if key.Kind != yaml.ScalarNode { // otherwise the name of an anchor would be used as the key
			return invalid(fmt.Sprintf("the key at line %d is not a plain name", key.Line), "write it out, and put quotes around what holds * { or [")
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
			return invalid(fmt.Sprintf("<< near line %d merges something that is not a mapping", y.Line), "point it at an anchor on a mapping")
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
