package catalog

import (
	"testing"
	"testing/synctest"

	"dormouse/internal/engine"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// otherDocker is a second engine of the same kind as that of [docker].
func otherDocker(p provider.Provider) *engine.Engine {
	e := docker(p)
	e.Name = "other"
	return e
}

// named gives a container another name, as Compose's container_name does.
func named(name string, c provider.Container) provider.Container {
	c.ID, c.Name = name, name
	return c
}

func TestSameComposeProjectOnTwoEnginesIsKeptApart(t *testing.T) {
	type containerList = []provider.Container
	const needsDB, secondReplica = "proxy.depends_on=db", "com.docker.compose.container-number=2"
	app, db := composed("p", "app", needsDB), composed("p", "db")
	for name, tc := range map[string]struct {
		first, second containerList
		want, fault   string
	}{
		"neither replaces the other's containers": {
			containerList{app, db}, containerList{named("app2", app), named("db2", db)}, "app2[app2]>db2 db2[] p-app[p-app]>p-db p-db[]", "",
		},
		"a service has no replicas on the other": {
			containerList{app, db}, containerList{named("db2", composed("p", "db", secondReplica))}, "p-app[p-app]>p-db p-db[]", "",
		},
		"a dependency is not taken from the other's project": {
			containerList{app}, containerList{db}, "p-app[p-app]", `it depends on "db", which does not exist`,
		},
		"nor is one that Compose recorded": {
			containerList{composed("p", "app", "proxy.aliases=app", "com.docker.compose.depends_on=db:service_started:false")}, containerList{db}, "p-app[app]", "",
		},
		"the other's services are not suggested": {
			containerList{composed("p", "app", "proxy.depends_on=reddis")}, containerList{named("cache", composed("p", "redis"))}, "p-app[p-app]", "create it, or take it off the list",
		},
		"equal container names are reported": {
			containerList{app, db}, containerList{app, db}, "p-app[p-app]>p-db p-db[]", "a docker service has the same name",
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := Preview(defaults(), []*engine.Engine{docker(nil), otherDocker(nil)}, []containerList{tc.first, tc.second})
			same(t, describe(v), tc.want)
			mentions(t, v.Faults, tc.fault)
		})
	}
}

func TestStackAndComposeProjectOfOneNameAreKeptApart(t *testing.T) {
	v := Preview(defaults(), []*engine.Engine{engine.Swarm(), docker(nil)}, [][]provider.Container{
		{stacked("p", "app", "proxy.depends_on=db"), stacked("p", "db")},
		{composed("p", "app", "proxy.depends_on=db"), composed("p", "db")},
	})
	same(t, describe(v), "p-app[p-app]>p-db p-db[] p_app[p_app]>p_db p_db[]")
}

func TestWakeStartsTheDependencyOnItsOwnEngine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := portless(composed("p", "db"))
		first := engineWith(db)
		second := engineWith(portless(composed("p", "app", routeless, "proxy.depends_on=db")), named("db2", db))
		app, _ := start(t, docker(first), otherDocker(second)).View().Find("p-app")
		testenv.Check(t, app.Watched.Wake(t.Context()))
		same(t, first.Container("p-db").State, provider.Stopped)
		same(t, second.Container("db2").State, provider.Running)
	})
}

func TestDependencyOnAnotherEngineIsFoundByItsContainerName(t *testing.T) {
	v := Preview(defaults(), []*engine.Engine{docker(nil), otherDocker(nil)}, [][]provider.Container{
		{composed("p", "app", "proxy.depends_on=p-db")}, {composed("p", "db")},
	})
	same(t, describe(v), "p-app[p-app]>p-db p-db[]")
}

func TestServiceLabelWithoutAProjectStillNamesADependency(t *testing.T) {
	v := Preview(defaults(), []*engine.Engine{docker(nil)}, [][]provider.Container{{
		container("app", "proxy.depends_on=db"), container("postgres", "com.docker.compose.service=db"),
	}})
	same(t, describe(v), "app[app]>postgres postgres[]")
}

func TestOneOffContainerIsNoReplicaOfTheServiceWhoseNameItHas(t *testing.T) {
	oneOff := named("db", composed("p", "app", "com.docker.compose.oneoff=True"))
	v := Preview(defaults(), []*engine.Engine{docker(nil)}, [][]provider.Container{{
		composed("p", "app", "proxy.depends_on=db"), composed("p", "db"), oneOff,
	}})
	same(t, describe(v), "p-app[p-app]>p-db p-db[]")
}
