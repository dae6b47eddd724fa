package xattr

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// File refers to a file whose extended attributes are read or written. A symlink is never followed.
type File struct {
	// If name is empty, fd is the file. Otherwise fd is the directory that contains name.
	fd   int
	name string
}

// FD refers to an open file.
func FD(fd int) File { return File{fd: fd} }

// At refers to an entry of an open directory.
func At(dir int, name string) File { return File{dir, name} }

// Path refers to a file by a path, which nobody else must be able to change.
func Path(path string) File { return File{unix.AT_FDCWD, path} }

// Read returns the file's attributes for which [Kept] is true. A filesystem without extended attributes gives the empty
// set, and so does a symlink in an open directory if there is no /proc.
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
	names, err := readIntoBuffer(h.list)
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
		value, err := readIntoBuffer(func(b []byte) (int, error) { return h.get(name, b) })
		if errors.Is(err, errNoAttribute) { // it has been removed since the listing
			continue
		} else if err != nil {
			return "", fmt.Errorf("read its extended attribute %q: %w", name, err)
		}
		values[name] = value
	}
	return New(values)
}

// readIntoBuffer makes a system call that fills a buffer, and returns the content. It tries a small buffer
// first, which nearly always is enough, and then the largest.
func readIntoBuffer(call func([]byte) (int, error)) (string, error) {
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

// Add sets the attributes in s, and leaves the file's other attributes as they are. Call it after changing
// the owner, which removes capabilities, and before making the file read-only.
//
// Setting security and trusted attributes needs a privilege. Those that are refused for lack of it are
// skipped and counted. Any other refusal is an error.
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
			return skipped, setError(name, err)
		}
	}
	// The access ACL comes last, since it may take away our own right to write.
	if acl, ok := s.Get(AccessACL); ok {
		return skipped, setError(AccessACL, h.set(AccessACL, acl))
	}
	return skipped, nil
}

// setError wraps the error from setting an attribute, with advice where there is any. It returns nil for nil.
func setError(name string, err error) error {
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

// Replace is like Add, but first removes the attributes that s lacks, among those for which [Kept] is true.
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

// remove deletes one extended attribute of the file.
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

// handle is a File in a form that the system calls take: a path, or a descriptor if path is empty.
type handle struct {
	path string
	fd   int
	// opened is set if fd has to be closed.
	opened bool
}

// open returns a handle for the file, which the caller closes. For a name in an open directory it uses a
// path through /proc, and opens the file only if there is no /proc.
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

// list fills b with the attributes' names, each followed by a NUL, and returns the length.
func (h handle) list(b []byte) (int, error) {
	if h.path != "" {
		return unix.Llistxattr(h.path, b)
	}
	return unix.Flistxattr(h.fd, b)
}

// get fills b with an attribute's value, and returns the length.
func (h handle) get(name string, b []byte) (int, error) {
	if h.path != "" {
		return unix.Lgetxattr(h.path, name, b)
	}
	return unix.Fgetxattr(h.fd, name, b)
}

// set creates or replaces an attribute.
func (h handle) set(name, value string) error {
	if h.path != "" {
		return unix.Lsetxattr(h.path, name, []byte(value), 0)
	}
	return unix.Fsetxattr(h.fd, name, []byte(value), 0)
}
