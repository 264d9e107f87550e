package io.xashard;

import jakarta.transaction.TransactionManager;
import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Scanner;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.locks.LockSupport;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.transaction.UnexpectedRollbackException;

/**
 * A shop that takes orders until it is killed, and prints how each one ended. Each line on its
 * standard input stops one more order for good, at the point of its commit that the line names.
 */
final class DoomedShop {
  private final Shop shop;
  private final TransactionManager manager;
  private final String prefix;
  private final AtomicInteger orders = new AtomicInteger();

  /** Both managers prepare and commit resources in the order in which they were enlisted. */
  enum Point {
    ALL_PREPARED,
    DECIDED,
    DATABASE_COMMITTED,
    SHARD_COMMITTED
  }

  private DoomedShop(ConfigurableApplicationContext context) {
    shop = context.getBean(Shop.class);
    manager = context.getBean(TransactionManager.class);
    prefix = context.getEnvironment().getProperty("orders");
  }

  /** With {@code --orders=PREFIX} it takes orders. Without, it only recovers. */
  public static void main(String[] arguments) throws IOException {
    System.setProperty("JTAEnvironmentBean.orphanSafetyInterval", "0");
    DoomedShop doomed = new DoomedShop(Shop.start(List.of(arguments)));
    System.out.println("started");
    if (doomed.prefix != null) {
      if (doomed.manager.getClass().getName().startsWith("com.atomikos")) {
        Bystander idle = new Bystander(Bystander.NOTHING, Bystander.NOTHING);
        PlainAtomikosResource.register("bystander", idle);
      }
      repeat(() -> doomed.order("all-", doomed.shop::order));
      repeat(() -> doomed.order("all-", doomed.shop::order));
      repeat(() -> doomed.order("lone-", doomed.shop::pay));
    }
    try (Scanner input = new Scanner(System.in)) {
      while (input.hasNext()) {
        Point point = Point.valueOf(input.next());
        repeat(() -> doomed.order("all-", id -> doomed.orderAndStop(id, point)));
      }
    }
    // The test has gone.
    Runtime.getRuntime().halt(1);
  }

  private interface Steps {
    void take(String id) throws Exception;
  }

  private static void repeat(Runnable action) {
    new Thread(
            () -> {
              while (true) {
                action.run();
                LockSupport.parkNanos(TimeUnit.MILLISECONDS.toNanos(10));
              }
            })
        .start();
  }

  private void order(String kind, Steps steps) {
    String id = prefix + kind + orders.incrementAndGet();
    try {
      shop.transact(() -> steps.take(id));
      System.out.println("acknowledged " + id);
    } catch (UnexpectedRollbackException | UncheckedXashardException refusal) {
      System.out.println("refused " + id);
    } catch (Exception unknown) {
      System.out.println("unknown " + id + ": " + unknown);
    }
  }

  private void orderAndStop(String id, Point point) throws Exception {
    Bystander.Step stop =
        () -> {
          System.out.println("stopped " + point + " " + id);
          new CountDownLatch(1).await();
        };
    Bystander stopper =
        point == Point.ALL_PREPARED
            ? new Bystander(stop, Bystander.NOTHING)
            : new Bystander(Bystander.NOTHING, stop);
    List<Shop.Work> steps =
        new ArrayList<>(List.of(() -> shop.book(id), () -> shop.pay(id), () -> shop.announce(id)));
    int place =
        switch (point) {
          case DECIDED -> 0;
          case DATABASE_COMMITTED -> 1;
          case SHARD_COMMITTED -> 2;
          case ALL_PREPARED -> 3;
        };
    steps.add(place, () -> manager.getTransaction().enlistResource(stopper));
    for (Shop.Work step : steps) {
      step.run();
    }
  }
}
