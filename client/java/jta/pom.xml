<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>

  <parent>
    <groupId>io.xashard</groupId>
    <artifactId>xashard-parent</artifactId>
    <version>0.1.0</version>
  </parent>
  <artifactId>xashard-jta</artifactId>
  <description>Shards that enlist themselves, and their recovery by Narayana and Atomikos.</description>

  <dependencies>
    <dependency>
      <groupId>io.xashard</groupId>
      <artifactId>xashard-client</artifactId>
      <version>${project.version}</version>
    </dependency>
    <dependency>
      <groupId>jakarta.transaction</groupId>
      <artifactId>jakarta.transaction-api</artifactId>
      <version>2.0.1</version>
    </dependency>
    <!-- A program brings the manager that it uses. -->
    <dependency>
      <groupId>org.jboss.narayana.jta</groupId>
      <artifactId>narayana-jta</artifactId>
      <version>7.2.2.Final</version>
      <optional>true</optional>
    </dependency>
    <dependency>
      <groupId>com.atomikos</groupId>
      <artifactId>transactions-jta</artifactId>
      <version>${atomikos.version}</version>
      <classifier>jakarta</classifier>
      <optional>true</optional>
    </dependency>
  </dependencies>
</project>
