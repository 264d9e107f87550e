package io.xashard;

import java.io.File;
import java.nio.file.Path;
import java.util.List;
import java.util.stream.Collectors;
import java.util.stream.Stream;

/** The transaction managers that the starter works with. Both are on the tests' class path. */
enum Manager {
  NARAYANA,
  ATOMIKOS;

  /** The tests' class path without the other manager. */
  String classPath() {
    String other = this == NARAYANA ? "/com/atomikos/" : "narayana";
    return Stream.of(System.getProperty("java.class.path").split(File.pathSeparator))
        .filter(entry -> !entry.contains(other))
        .collect(Collectors.joining(File.pathSeparator));
  }

  /** The properties that choose it and name its log. */
  List<String> arguments(Path log) {
    return switch (this) {
      case NARAYANA ->
          List.of(
              "--spring.autoconfigure.exclude=com.atomikos.spring.AtomikosAutoConfiguration",
              "--narayana.node-identifier=spring-shop",
              "--narayana.log-dir=" + log);
      case ATOMIKOS ->
          List.of(
              "--spring.autoconfigure.exclude=org.springframework.boot.autoconfigure.transaction"
                  + ".TransactionManagerCustomizationAutoConfiguration",
              "--atomikos.properties.transaction-manager-unique-name=spring-shop.tm",
              "--atomikos.properties.log-base-dir=" + log,
              "--spring.jta.atomikos.datasource.max-pool-size=10",
              "--spring.jta.atomikos.connectionfactory.max-pool-size=10");
    };
  }
}
