# See docs/release.md. Started by hand on a branch, it builds everything and pushes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  TAG: ${{ github.ref_type == 'tag' && github.ref_name || '' }}
  IMAGE_REPOSITORY: ${{ vars.IMAGE_REPOSITORY }}
  CHART_REPOSITORY: ${{ vars.CHART_REPOSITORY }}

jobs:
  programs:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Build the programs, and see that they start
        run: |
          programs="xashard xashard-operator kubectl-xashard"
          docker build --target build --build-arg "PROGRAMS=$programs" --tag programs .
          docker cp "$(docker create programs):/out" programs
          for program in $programs; do "programs/$program" --help; done
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.arch }}
          path: programs
          if-no-files-found: error
          retention-days: 1

  package:
    needs: programs
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: azure/setup-helm@v4
        with:
          version: v4.2.0
      - uses: actions/download-artifact@v8
        with:
          pattern: "{amd64,arm64}"
          path: target/programs
      - run: .ci/package target/dist target/programs
      - uses: actions/upload-artifact@v7
        with:
          name: release
          path: target/dist
          if-no-files-found: error

      - name: Push the image
        if: env.TAG && env.IMAGE_REPOSITORY
        env:
          USERNAME: ${{ vars.REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          skopeo login --username "$USERNAME" --password-stdin "${IMAGE_REPOSITORY%%/*}" <<<"$PASSWORD"
          skopeo copy --all "oci-archive:target/dist/xashard-${TAG#v}-image.tar" "docker://$IMAGE_REPOSITORY:${TAG#v}"
      - name: Push the chart
        if: env.TAG && env.CHART_REPOSITORY
        env:
          USERNAME: ${{ vars.REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          helm registry login --username "$USERNAME" --password-stdin "${CHART_REPOSITORY%%/*}" <<<"$PASSWORD"
          helm push "target/dist/xashard-${TAG#v}.tgz" "oci://$CHART_REPOSITORY"
