package xattr

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// File names a file whose attributes are read or written. A symlink is never followed.
type File struct {
	// Without a name, fd is the file. Otherwise it is the directory that has the name.
	fd   int
	name string
}

// FD names an open file.
func FD(fd int) File { return File{fd: fd} }

// At names an entry of an open directory.
func At(dir int, name string) File { return File{dir, name} }

// Path names a file by a path that nobody else can change.
func Path(path string) File { return File{unix.AT_FDCWD, path} }

// Read returns the attributes that are [Kept]. A filesystem that has none gives the empty set.
func (f File) Read() (Set, error) {
	if f.knownToHaveNone() {
		return "", nil
	}
	h, err := f.open()
	if errors.Is(err, errSymlink) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer h.close()
	names, err := readSized(h.list)
	if errors.Is(err, unix.ENOTSUP) || err == nil && names == "" {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("list its extended attributes: %w", err)
	}
	values := map[string]string{}
	for name := range strings.SplitSeq(names, "\x00") {
		if !Kept(name) {
			continue
		}
		value, err := readSized(func(b []byte) (int, error) { return h.get(name, b) })
		if errors.Is(err, errNoAttribute) { // it has been removed since the listing
			continue
		} else if err != nil {
			return "", fmt.Errorf("read its extended attribute %q: %w", name, err)
		}
		values[name] = value
	}
	return New(values)
}

// readSized makes a call that fills a buffer. It tries a small one first, which nearly always is enough.
func readSized(call func([]byte) (int, error)) (string, error) {
	for size := 256; ; {
		b := make([]byte, size)
		n, err := call(b)
		switch {
		case err == nil:
			return string(b[:n]), nil
		case errors.Is(err, unix.ERANGE) && size < maxValue:
			size = maxValue
		case !errors.Is(err, unix.EINTR):
			return "", err
		}
	}
}

// Add sets attributes, and leaves the file's others. Call it after changing the
// owner, which removes capabilities, and before making the file read-only.
//
// Like owners, security and trusted attributes take a privilege to set. Those
// that are refused for want of it are skipped and counted. Any other refusal is an error.
func (f File) Add(s Set) (skipped int, err error) {
	if s == "" {
		return 0, nil
	}
	h, err := f.open()
	if err != nil {
		return 0, err
	}
	defer h.close()
	for name, value := range s.All() {
		if name == AccessACL {
			continue
		}
		err := h.set(name, value)
		privileged := strings.HasPrefix(name, "security.") || strings.HasPrefix(name, "trusted.")
		if privileged && errors.Is(err, unix.EPERM) {
			skipped++
		} else if err != nil {
			return skipped, refusal(name, err)
		}
	}
	// The access ACL comes last, since it may take away our own right to write.
	if acl, ok := s.Get(AccessACL); ok {
		return skipped, refusal(AccessACL, h.set(AccessACL, acl))
	}
	return skipped, nil
}

func refusal(name string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOTSUP):
		return fmt.Errorf("set the extended attribute %q: %w; use a filesystem that has extended attributes and ACLs, such as ext4, XFS or btrfs", name, err)
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.E2BIG):
		return fmt.Errorf("set the extended attribute %q: %w; if the disk has room, use a filesystem that takes larger attributes, such as XFS", name, err)
	}
	return fmt.Errorf("set the extended attribute %q: %w", name, err)
}

// Replace is like Add, but first removes the attributes that s lacks.
func (f File) Replace(s Set) (skipped int, err error) {
	present, err := f.Read()
	if err != nil {
		return 0, err
	}
	for name := range present.All() {
		if _, wanted := s.Get(name); wanted {
			continue
		}
		if err := f.remove(name); err != nil {
			return 0, fmt.Errorf("remove the extended attribute %q: %w", name, err)
		}
	}
	return f.Add(s)
}

func (f File) remove(name string) error {
	h, err := f.open()
	if err != nil {
		return err
	}
	defer h.close()
	if h.path != "" {
		return unix.Lremovexattr(h.path, name)
	}
	return unix.Fremovexattr(h.fd, name)
}

var errSymlink = errors.New("a symlink's extended attributes cannot be reached without /proc")

// handle is a File in a form that the system calls take: a path, or else a descriptor.
type handle struct {
	path string
	fd   int
	// opened is set if fd has to be closed.
	opened bool
}

func (f File) open() (handle, error) {
	if f.name == "" {
		return handle{fd: f.fd}, nil
	}
	if f.fd == unix.AT_FDCWD {
		return handle{path: f.name}, nil
	}
	if dir, ok := pathOfDescriptor(f.fd); ok {
		return handle{path: dir + "/" + f.name}, nil
	}
	fd, err := unix.Openat(f.fd, f.name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ELOOP) {
		err = errSymlink
	}
	return handle{fd: fd, opened: true}, err
}

func (h handle) close() {
	if h.opened {
		unix.Close(h.fd)
	}
}

func (h handle) list(b []byte) (int, error) {
	if h.path != "" {
		return unix.Llistxattr(h.path, b)
	}
	return unix.Flistxattr(h.fd, b)
}

func (h handle) get(name string, b []byte) (int, error) {
	if h.path != "" {
		return unix.Lgetxattr(h.path, name, b)
	}
	return unix.Fgetxattr(h.fd, name, b)
}

func (h handle) set(name, value string) error {
	if h.path != "" {
		return unix.Lsetxattr(h.path, name, []byte(value), 0)
	}
	return unix.Fsetxattr(h.fd, name, []byte(value), 0)
}
