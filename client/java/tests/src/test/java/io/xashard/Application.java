package io.xashard;

import com.arjuna.ats.arjuna.common.ObjectStoreEnvironmentBean;
import com.arjuna.ats.arjuna.common.arjPropertyManager;
import com.arjuna.ats.arjuna.common.recoveryPropertyManager;
import com.arjuna.ats.arjuna.recovery.RecoveryManager;
import com.arjuna.ats.internal.jta.recovery.arjunacore.XARecoveryModule;
import com.arjuna.ats.jta.common.jtaPropertyManager;
import com.arjuna.ats.jta.recovery.XAResourceRecoveryHelper;
import com.arjuna.common.internal.util.propertyservice.BeanPopulator;
import jakarta.transaction.TransactionManager;
import java.nio.file.Path;
import java.sql.PreparedStatement;
import java.util.List;
import javax.sql.XAConnection;
import javax.transaction.xa.XAResource;

/** Records an order in PostgreSQL and takes its price in xashard, in one Narayana transaction. */
final class Application {
  static final int HALTED = 42;
  static final Shard EAST = Servers.east().build();

  private Application() {}

  /** Arguments: Narayana's log folder, what to do, and the order. For JVMs that a test starts. */
  public static void main(String[] arguments) throws Exception {
    keepLogIn(Path.of(arguments[0]));
    Bystander.Step halt = () -> Runtime.getRuntime().halt(HALTED);
    switch (arguments[1]) {
      // The first resource commits first, just after the commit record is written.
      case "halt-after-decision" ->
          begin(arguments[2], new Bystander(Bystander.NOTHING, halt)).commit();
      // The last resource prepares last, just before it.
      case "halt-before-decision" -> {
        TransactionManager manager = begin(arguments[2]);
        manager.getTransaction().enlistResource(new Bystander(halt, Bystander.NOTHING));
        manager.commit();
      }
      case "recover" -> recover();
      default -> throw new IllegalArgumentException(arguments[1]);
    }
    System.exit(0);
  }

  static void keepLogIn(Path folder) throws Exception {
    arjPropertyManager.getCoreEnvironmentBean().setNodeIdentifier("shop");
    arjPropertyManager.getCoordinatorEnvironmentBean().setTransactionStatusManagerEnable(false);
    jtaPropertyManager.getJTAEnvironmentBean().setXaRecoveryNodes(List.of("shop"));
    BeanPopulator.getDefaultInstance(ObjectStoreEnvironmentBean.class)
        .setObjectStoreDir(folder.toString());
    for (String store : List.of("communicationStore", "stateStore")) {
      BeanPopulator.getNamedInstance(ObjectStoreEnvironmentBean.class, store)
          .setObjectStoreDir(folder.toString());
    }
  }

  /** Does the work of an order and leaves its transaction open. */
  static TransactionManager begin(String order, XAResource... enlistedFirst) throws Exception {
    TransactionManager manager = com.arjuna.ats.jta.TransactionManager.transactionManager();
    manager.begin();
    for (XAResource resource : enlistedFirst) {
      manager.getTransaction().enlistResource(resource);
    }
    XAConnection postgres = Servers.postgres().getXAConnection();
    manager.getTransaction().enlistResource(postgres.getXAResource());
    try (PreparedStatement insert =
        postgres.getConnection().prepareStatement("insert into orders values (?)")) {
      insert.setString(1, order);
      insert.executeUpdate();
    }
    XashardResource east = EAST.resource();
    manager.getTransaction().enlistResource(east);
    east.run(Op.add("paid", order, 30));
    return manager;
  }

  private static void recover() throws Exception {
    recoveryPropertyManager.getRecoveryEnvironmentBean().setRecoveryBackoffPeriod(1);
    jtaPropertyManager.getJTAEnvironmentBean().setOrphanSafetyInterval(0);
    RecoveryManager manager = RecoveryManager.manager(RecoveryManager.DIRECT_MANAGEMENT);
    XAResource postgres = Servers.postgres().getXAConnection().getXAResource();
    XARecoveryModule.getRegisteredXARecoveryModule()
        .addXAResourceRecoveryHelper(
            new XAResourceRecoveryHelper() {
              @Override
              public boolean initialise(String parameter) {
                return true;
              }

              @Override
              public XAResource[] getXAResources() {
                return new XAResource[] {EAST.resource(), postgres};
              }
            });
    manager.scan();
    manager.scan();
  }
}
