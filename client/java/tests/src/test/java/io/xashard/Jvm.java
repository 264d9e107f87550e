package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.TimeUnit;

/** Another JVM, whose output goes to a file. Closing it sends SIGKILL. */
record Jvm(Process process, Path log) implements AutoCloseable {

  static Jvm ofClass(Path log, Manager manager, Class<?> main, List<String> arguments)
      throws IOException {
    List<String> all = new ArrayList<>(List.of("-cp", manager.classPath(), main.getName()));
    all.addAll(arguments);
    return start(log, all);
  }

  /** It runs in the log's folder. */
  static Jvm start(Path log, List<String> arguments) throws IOException {
    List<String> command = new ArrayList<>();
    command.add(Path.of(System.getProperty("java.home"), "bin", "java").toString());
    command.addAll(List.of("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"));
    command.addAll(arguments);
    return new Jvm(
        new ProcessBuilder(command)
            .directory(log.getParent().toFile())
            .redirectErrorStream(true)
            .redirectOutput(log.toFile())
            .start(),
        log);
  }

  /** The rest of each line that starts so. */
  List<String> lines(String prefix) throws IOException {
    return output()
        .lines()
        .filter(line -> line.startsWith(prefix))
        .map(line -> line.substring(prefix.length()))
        .toList();
  }

  void awaitLines(String prefix, int count) throws Exception {
    Servers.await(
        count + " lines that start with '" + prefix + "' in " + log,
        () -> {
          assertTrue(process.isAlive(), "the JVM has ended: see " + log);
          return lines(prefix).size() >= count;
        });
  }

  void awaitExit(int code) throws Exception {
    assertTrue(process.waitFor(3, TimeUnit.MINUTES), "the JVM did not end: see " + log);
    assertEquals(code, process.exitValue(), output());
  }

  @Override
  public void close() {
    process.destroyForcibly().onExit().join();
  }

  private String output() throws IOException {
    return new String(Files.readAllBytes(log), StandardCharsets.UTF_8);
  }
}
