name: check

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # The project's whole check, which installs Debian's packages.
  debian:
    runs-on: ubuntu-latest
    container: rust:1-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  package:
    name: ${{ matrix.os }}, Rust ${{ matrix.rust }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, rust: stable }
          - { os: ubuntu-latest, rust: "1.85", features: --no-default-features }
          - { os: macos-latest, rust: stable }
          - { os: windows-latest, rust: stable, target: x86_64-pc-windows-gnu }
    env:
      RUSTUP_TOOLCHAIN: ${{ matrix.rust }}
      # R CMD check builds the package twice, and the second build reuses the first.
      CARGO_TARGET_DIR: ${{ github.workspace }}/../cargo-target
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install ${{ matrix.rust }} --profile minimal
      - if: matrix.target
        run: rustup target add ${{ matrix.target }}
      - run: cargo test --locked --package latentfim-core ${{ matrix.features }}
        working-directory: src/rust
      - uses: r-lib/actions/setup-pandoc@v2
      - uses: r-lib/actions/setup-r@v2
        with:
          use-public-rspm: true
      - uses: r-lib/actions/setup-r-dependencies@v2
        with:
          extra-packages: any::rcmdcheck
          dependencies: 'c("Depends", "Imports", "Suggests")'
      - uses: r-lib/actions/check-r-package@v2
