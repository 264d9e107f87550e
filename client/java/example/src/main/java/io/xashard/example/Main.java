package io.xashard.example;

import io.xashard.UncheckedXashardException;
import org.springframework.boot.ApplicationArguments;
import org.springframework.boot.ApplicationRunner;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;

/** Tops up Ann's wallet by each amount on the command line. */
@SpringBootApplication
public class Main implements ApplicationRunner {
  private final Bank bank;

  Main(Bank bank) {
    this.bank = bank;
  }

  public static void main(String[] arguments) {
    System.exit(SpringApplication.exit(SpringApplication.run(Main.class, arguments)));
  }

  @Override
  public void run(ApplicationArguments arguments) {
    for (String amount : arguments.getNonOptionArgs()) {
      try {
        bank.topUp("ann", Long.parseLong(amount));
        System.out.println("moved " + amount + ": " + bank.statement("ann"));
      } catch (UncheckedXashardException refusal) {
        System.out.println(refusal.getMessage());
        System.out.println("did not move " + amount + ": " + bank.statement("ann"));
      }
    }
  }
}
