package testenv

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Node is an engine of a test's own Swarm.
type Node struct {
	Docker
	Engine *Daemon
	// Name is its host name, and IP leads to it from the test and from the other nodes.
	Name, IP string
}

// engineScript gives an engine the usual paths to itself, so that a stack file
// that mounts them reaches nothing of the machine's.
const engineScript = `set -e
hostname "$1"
mount -t tmpfs none /run
mount -t tmpfs none /var/lib
mkdir /var/lib/dormouse
echo {} > "$2/daemon.json"
exec "$3" --config-file "$2/daemon.json" --data-root "$2/data" --storage-driver vfs \
	--host "unix://$2/api.sock" --host unix:///var/run/docker.sock`

// StartSwarm starts engines, each in namespaces of its own, and makes the first
// the manager of the others. Its services need dnsrr endpoints and host-mode
// ports, since a kernel may lack the IPVS that the defaults are built on.
func StartSwarm(tb testing.TB, size int) []Node {
	tb.Helper()
	Program(tb, "docker")
	if os.Geteuid() != 0 {
		Missing(tb, "root, to start engines of its own")
	}
	lan := newLAN(tb)
	nodes := make([]Node, size)
	for i := range nodes {
		dir, err := os.MkdirTemp("", "engine") //nolint:usetesting // tb.TempDir is too long for a socket's path
		Check(tb, err)
		tb.Cleanup(func() { os.RemoveAll(dir) })
		namespace, ip := lan.addHost(i + 2)
		name := fmt.Sprint("node", i+1)
		nodes[i] = Node{Docker: Docker{Host: "unix://" + filepath.Join(dir, "api.sock")}, Name: name, IP: ip}
		nodes[i].Engine = StartDaemon(tb, exec.Command(Program(tb, "nsenter"), "--net=/run/netns/"+namespace,
			"unshare", "--mount", "--uts", "sh", "-c", engineScript, "sh", name, dir, Program(tb, "dockerd")))
	}
	manager := nodes[0]
	for _, n := range nodes {
		Eventually(tb, n.Name+" answers", func() bool { return n.Engine.Exited() || n.Answers() })
		if n == manager {
			n.Do(tb, "swarm", "init", "--advertise-addr", n.IP)
		} else {
			n.Do(tb, "swarm", "join", "--token", manager.Do(tb, "swarm", "join-token", "--quiet", "worker"), manager.IP)
		}
	}
	Eventually(tb, "the nodes are ready", func() bool {
		return strings.Count(manager.Do(tb, "node", "ls", "--format", "{{.Status}}"), "Ready") == size
	})
	return nodes
}

// Distribute makes an image on each node, and returns its tag.
func Distribute(tb testing.TB, nodes []Node, image Image) string {
	tb.Helper()
	// No registry is at this name, so the pull that Swarm tries first fails at once.
	tag := "localhost/" + image.Name
	for _, n := range nodes {
		own, err := n.Import(image)
		Check(tb, err)
		n.Do(tb, "tag", own, tag)
	}
	return tag
}

// lan is a bridge between the test and the namespaces that are plugged into it.
// It has a namespace too, out of reach of the engines' firewalls.
type lan struct {
	tb     testing.TB
	hub    string
	subnet string // the first three parts of an address
}

func newLAN(tb testing.TB) *lan {
	tb.Helper()
	number := rand.N(1 << 9)
	// From the range that RFC 2544 keeps for tests.
	l := &lan{tb: tb, subnet: fmt.Sprintf("198.%d.%d", 18+number>>8, number&0xff)}
	l.hub = l.namespace()
	link := fmt.Sprint("dormouse", number)
	l.ip("-n %s link add hub up type bridge", l.hub)
	l.ip("link add %s up type veth peer name port1 netns %s", link, l.hub)
	l.ip("-n %s link set port1 master hub up", l.hub)
	l.ip("address add %s.1/24 dev %s", l.subnet, link)
	return l
}

// addHost makes a namespace whose address ends in number.
func (l *lan) addHost(number int) (namespace, ip string) {
	namespace, ip = l.namespace(), fmt.Sprint(l.subnet, ".", number)
	l.ip("-n %s link add eth0 up type veth peer name port%d netns %s", namespace, number, l.hub)
	l.ip("-n %s link set port%d master hub up", l.hub, number)
	l.ip("-n %s address add %s/24 dev eth0", namespace, ip)
	l.ip("-n %s link set lo up", namespace)
	return namespace, ip
}

func (l *lan) namespace() string {
	name := Unique("ns")
	l.ip("netns add %s", name)
	l.tb.Cleanup(func() { l.ip("netns delete %s", name) })
	return name
}

func (l *lan) ip(format string, args ...any) {
	l.tb.Helper()
	Run(l.tb, Program(l.tb, "ip"), strings.Fields(fmt.Sprintf(format, args...))...)
}
