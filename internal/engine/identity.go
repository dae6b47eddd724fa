package engine

import (
	"cmp"

	"dormouse/provider"
)

// Identity says which service a container runs. Unlike the container's id and name, it
// survives a recreation, and all replicas share it. It is never shown or stored.
type Identity struct {
	// Engine is the engine's name. Scopes of the same name on two engines are unrelated.
	Engine string
	// Scope is the Compose project or the Swarm stack, or empty for a container outside any.
	Scope string
	// Name is the service's name in its scope, or else the container's own name.
	Name string
}

// Sibling returns the identity of the service with the given name in the same engine and scope.
func (id Identity) Sibling(name string) Identity {
	id.Name = name
	return id
}

// Replica identifies one of a service's containers, across recreations.
type Replica struct {
	Identity
	// Number is empty if the engine does not number the container.
	Number string
	// Grouped is set if Name is a service's name from the container's labels, rather than the container's own.
	Grouped bool
}

// Identify returns the identity and the replica number of one of the engine's containers.
func (e *Engine) Identify(c provider.Container) Replica {
	var scope, name, number string
	if e.locate != nil {
		scope, name, number = e.locate(c)
	}
	return Replica{Identity{Engine: e.Name, Scope: scope, Name: cmp.Or(name, c.Name)}, number, name != ""}
}
