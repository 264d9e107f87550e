package io.xashard.jta;

import com.arjuna.ats.jta.recovery.XAResourceRecoveryHelper;
import io.xashard.Shard;
import javax.transaction.xa.XAResource;

/** A shard as Narayana recovers it. Give it to {@code addXAResourceRecoveryHelper}. */
public final class NarayanaResource implements XAResourceRecoveryHelper {
  private final XAResource resource;

  /** Connects to nothing yet. */
  public NarayanaResource(Shard shard) {
    resource = shard.resource();
  }

  @Override
  public boolean initialise(String parameter) {
    return true;
  }

  @Override
  public XAResource[] getXAResources() {
    return new XAResource[] {resource};
  }
}
