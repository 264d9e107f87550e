// Package alarm sleeps to within some microseconds. Go's own timers can be a millisecond late.
package alarm

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"xashard/blackbox/must"
)

// Alarm is a timerfd(2), for one goroutine.
type Alarm struct {
	*os.File
	descriptor uintptr
}

// New makes an alarm, which must be closed.
func New() Alarm {
	const monotonic = 1
	descriptor, _, failure := syscall.RawSyscall(syscall.SYS_TIMERFD_CREATE, monotonic, syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	must.Hold(failure == 0, "no timer can be made: %v", failure)
	return Alarm{os.NewFile(descriptor, "timer"), descriptor}
}

// SleepUntil returns at once if the time has passed.
func (a Alarm) SleepUntil(due time.Time) {
	left := time.Until(due)
	if left <= 0 {
		return
	}
	setting := struct{ interval, value syscall.Timespec }{value: syscall.NsecToTimespec(int64(left))}
	_, _, failure := syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, a.descriptor, 0, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
	must.Hold(failure == 0, "the timer cannot be set: %v", failure)
	var expirations [8]byte
	must.Get(a.Read(expirations[:]))
}
