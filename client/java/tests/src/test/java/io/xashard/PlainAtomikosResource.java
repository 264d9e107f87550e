package io.xashard;

import com.atomikos.datasource.xa.XATransactionalResource;
import com.atomikos.icatch.config.Configuration;
import javax.transaction.xa.XAResource;

/** The least that a program can write to make Atomikos enlist and recover a resource. */
final class PlainAtomikosResource extends XATransactionalResource {
  private final XAResource resource;

  private PlainAtomikosResource(String name, XAResource resource) {
    super(name);
    this.resource = resource;
  }

  static void register(String name, XAResource resource) {
    Configuration.addResource(new PlainAtomikosResource(name, resource));
  }

  @Override
  protected XAResource refreshXAConnection() {
    return resource;
  }
}
