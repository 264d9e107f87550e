//go:build !etcd

package systems

import "log"

// StartEtcd is behind a build tag, so that gRPC is compiled only for a run that needs it.
func StartEtcd(Setup) System {
	log.Fatal("FAILED: this program was built without the tag etcd: start it with e2e/bench")
	return nil
}
