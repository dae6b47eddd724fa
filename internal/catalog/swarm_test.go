package catalog

import (
	"testing"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/provider"
)

func stacked(stack, service string, labels ...string) provider.Container {
	return container(stack+"_"+service, append(labels, config.StackLabel+"="+stack)...)
}

func TestSwarmDependencyIsLookedForInItsStackFirst(t *testing.T) {
	view := Preview(defaults(), []*engine.Engine{engine.Swarm()}, [][]provider.Container{{
		container("db"), stacked("a", "db"), stacked("b", "cache"),
		stacked("a", "web", "proxy.depends_on=db,b_cache"),
		stacked("b", "web", "proxy.depends_on=db"),
	}})
	same(t, describe(view), "a_db[] a_web[a_web]>a_db,b_cache b_cache[] b_web[b_web]>db db[]")
	same(t, view.Faults, nil)
}

func TestTasksAreLeftToSwarm(t *testing.T) {
	containers := [][]provider.Container{{container("plain", "proxy.aliases=plain"), container("web.1", "proxy.aliases=web", config.TaskLabel+"=web"), container("db.1", config.TaskLabel+"=db")}}
	withSwarm := defaults()
	withSwarm.Swarm.Enabled = true
	view := Preview(withSwarm, []*engine.Engine{docker(nil)}, containers)
	same(t, describe(view), "plain[plain]")
	same(t, len(view.Faults), 1)
	same(t, view.Faults[0].Service, "web.1")

	same(t, describe(Preview(defaults(), []*engine.Engine{docker(nil)}, containers)), "plain[plain] web.1[web]")
}
