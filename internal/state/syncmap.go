package state

import "sync"

// syncMap is a [sync.Map] with types. The zero value is an empty map.
type syncMap[K comparable, V any] struct{ entries sync.Map }

// get returns the value of a key, or the zero value if it has none.
func (m *syncMap[K, V]) get(key K) V {
	stored, _ := m.entries.Load(key)
	value, _ := stored.(V)
	return value
}

func (m *syncMap[K, V]) set(key K, value V) { m.entries.Store(key, value) }

func (m *syncMap[K, V]) delete(key K) { m.entries.Delete(key) }

// all returns a copy of the entries.
func (m *syncMap[K, V]) all() map[K]V {
	all := map[K]V{}
	for key, value := range m.entries.Range {
		all[key.(K)] = value.(V)
	}
	return all
}
