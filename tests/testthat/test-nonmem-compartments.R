sample_times <- c(0.5, 2, 7)

# The typical predictions of the first subject, from a stream's $SUBROUTINES and $PK.
curve_of <- function(subroutines, ..., data = single_doses(), error = "Y = F + EPS(1)") {
  records <- c(paste("$SUBROUTINES", subroutines), ..., "$ERROR", error, "$THETA 1", "$SIGMA 1")
  typical(run_of(data, records))[seq_len(sum(data$ID == 1 & data$DV > 0))]
}

test_that("every ADVAN and TRANS gives the amounts of its matrix of rates", {
  # K, K12, K21, K13 and K31, with a central volume of 10.
  k <- c(0.2, 0.5, 0.25, 0.1, 0.04)
  full <- rbind(c(-sum(k[c(1, 2, 4)]), k[3], k[5]), c(k[2], -k[3], 0), c(k[4], 0, -k[5]))
  two <- rbind(c(-k[1] - k[2], k[3]), c(k[2], -k[3]))
  macro <- function(rates) {
    paste0(c("ALPHA=", "BETA=", "GAMMA=")[seq_len(nrow(rates))], -eigen(rates)$values)
  }
  roots <- -eigen(two)$values
  cases <- list(
    list(1, 2, "TRANS1", matrix(-k[1]), "K=0.2"),
    list(1, 2, "TRANS2", matrix(-k[1]), "CL=2 V=10"),
    list(3, 4, "TRANS1", two, "K=0.2 K12=0.5 K21=0.25"),
    list(3, 4, "TRANS3", two, "CL=2 V=10 Q=5 VSS=30"),
    list(3, 4, "TRANS4", two, "CL=2 V1=10 Q=5 V2=20"),
    list(3, 4, "TRANS5", two, c(macro(two), paste0("AOB=", (roots[1] - k[3]) / (k[3] - roots[2])))),
    list(3, 4, "TRANS6", two, c(macro(two), "K21=0.25")),
    list(11, 12, "TRANS1", full, "K=0.2 K12=0.5 K21=0.25 K13=0.1 K31=0.04"),
    list(11, 12, "TRANS4", full, "CL=2 V1=10 Q2=5 V2=20 Q3=1 V3=25"),
    list(11, 12, "TRANS6", full, c(macro(full), "K21=0.25 K31=0.04"))
  )
  for (case in cases) {
    rates <- case[[4]]
    lines <- unlist(strsplit(case[[5]], " "))
    size <- nrow(rates)
    bolus <- linear_amounts(rates, c(100, 0, 0)[seq_len(size)], sample_times)
    found <- curve_of(paste0("ADVAN", case[[1]], " ", case[[3]]), "$PK", lines, "S1=10*THETA(1)")
    expect_equal(found, matrix(bolus, 3)[, 1] / 10, tolerance = 1e-7)
    with_depot <- cbind(c(-1.3, 1.3, 0, 0)[0:size + 1], rbind(0, rates))
    oral <- linear_amounts(with_depot, c(100, 0, 0, 0)[0:size + 1], sample_times)
    lines <- paste0(chartr("123", "234", sub("=.*", "", lines)), sub("^[^=]*", "", lines))
    found <- curve_of(
      paste0("ADVAN", case[[2]], " ", case[[3]]),
      "$PK",
      lines,
      "KA=1.3*THETA(1)",
      "SC=10"
    )
    expect_equal(found, oral[, 2] / 10, tolerance = 1e-7)
  }
})

test_that("general models take their compartments from $MODEL", {
  model <- "$MODEL COMP=(METAB, DEFOBS) COMP=(PARENT, DEFDOSE)"
  wanted <- linear_amounts(rbind(c(-0.1, 0.3), c(0, -0.5)), c(0, 100), sample_times)[, 1]
  linear <- c("$PK", "K21=0.3*THETA(1)", "K2T0=0.2", "K10=0.1")
  expect_equal(curve_of("ADVAN5", model, linear), wanted, tolerance = 1e-7)
  equations <- c("$PK", "$DES", "DADT(2)=-0.5*A(2)", "DADT(1)=0.3*THETA(1)*A(2)-0.1*A(1)")
  expect_equal(curve_of("ADVAN6 TOL=6", model, equations), wanted, tolerance = 1e-7)
  saturable <- curve_of("ADVAN10", "$PK", "VM=9*THETA(1)", "KM=40")
  expect_equal(100 - saturable + 40 * log(100 / saturable), 9 * sample_times, tolerance = 1e-6)
  expect_refusal(curve_of("ADVAN3", "$PK", "K=THETA(1)"), "nonmem", "needs `K12`")
  expect_refusal(curve_of("ADVAN1 OTHER=own.f90", "$PK", "K=1"), "nonmem", "`OTHER`.*subroutine")
})

test_that("doses have their bioavailability, lag, rate and duration", {
  infused <- function(rate, ...) {
    data <- transform(single_doses(), RATE = rate * (AMT > 0))
    curve_of("ADVAN1", "$PK", "K=0.2*THETA(1)", "F1=0.5", "ALAG1=0.25", ..., data = data)
  }
  since <- sample_times - 0.25
  wanted <- 50 / 2 / 0.2 * (exp(-0.2 * pmax(since - 2, 0)) - exp(-0.2 * since))
  expect_equal(infused(-2, "D1=2"), wanted)
  expect_equal(infused(-1, "R1=25"), wanted)
})

test_that("the system starts at the first record, and $PK sees the later record's data", {
  late <- data.frame(
    ID = 1,
    TIME = c(10, 11, 13),
    W = c(9, 1, 2),
    DV = c(0, 1, 1),
    MDV = c(1, 0, 0)
  )
  general <- function(...) curve_of("ADVAN13", "$MODEL NCOMP=1", "$PK", ..., data = late)
  expect_equal(general("A_0(1)=8*THETA(1)", "$DES", "DADT(1)=-W*A(1)"), 8 * exp(-c(1, 5)))
  expect_equal(general("R=TIME*THETA(1)", "$DES", "DADT(1)=R"), c(11, 11 + 26))
  expect_equal(general("$DES", "DADT(1)=T*THETA(1)"), (c(11, 13)^2 - 100) / 2)
  expect_equal(general("CALLFL=1", "R=W*THETA(1)", "$DES", "DADT(1)=R"), c(9, 27))
  expect_equal(general("R=MPAST(1)", "MTIME(1)=11.5*THETA(1)", "$DES", "DADT(1)=R"), c(0, 1.5))
})

test_that("the output compartment collects while it is on", {
  urine <- data.frame(
    ID = 1,
    TIME = c(0, 1, 4, 4, 9),
    AMT = c(100, 0, 0, 0, 0),
    DV = c(0, 0, 1, 0, 1)
  )
  urine[c("EVID", "CMT")] <- list(c(1, 2, 0, 2, 0), c(1, 2, -2, 2, 2))
  found <- curve_of("ADVAN1", "$PK", "K=0.2*THETA(1)", "F0=0.4", "S2=2", data = urine)
  expect_equal(found, -20 * diff(exp(-0.2 * c(1, 4, 9))), tolerance = 1e-7)
})

test_that("an amount can be held from a record, or from a time", {
  rows <- data.frame(ID = 1, TIME = c(0, 1, 2, 5), DV = c(0, 1, 1, 1), MDV = c(1, 0, 0, 0))
  growth <- c(
    "$MODEL NCOMP=2",
    "$PK",
    "A_0(1)=THETA(1)",
    "IF (NEWIND /= 2) B=0",
    "$DES",
    "DADT(1)=A(1)"
  )
  at_record <- c("IF (TIME == 1) B=A(1)", "Y=A(1)/B+EPS(1)")
  expect_equal(
    curve_of("ADVAN13", growth, data = rows, error = at_record),
    exp(c(0, 1, 4)),
    tolerance = 1e-6
  )
  at_time <- c("IF (T <= 1.5) THEN", "H=A(1)", "ELSE", "H=H", "ENDIF", "DADT(2)=H")
  found <- curve_of("ADVAN13", growth, at_time, data = rows, error = "Y=A(2)+EPS(1)")
  expect_equal(found, c(expm1(1), expm1(1.5) + c(0.5, 3.5) * exp(1.5)), tolerance = 1e-6)
  again <- c("Y=A(1)-B+EPS(1)", "B=A(1)")
  expect_refusal(
    curve_of("ADVAN13", growth, data = rows, error = again),
    "nonmem",
    "assigned again"
  )
})

test_that("an additional dose comes before a sample at its time, as in NONMEM", {
  for (start in c(0, 1e4)) {
    steps <- c(0, 1, 3, 3.5, 40)
    data <- data.frame(ID = 1, TIME = start + 0.1 * steps, AMT = c(10, 0, 0, 0, 0), DV = 1)
    data <- transform(data, II = 0.01 * AMT, ADDL = 4 * AMT)
    expected <- vapply(steps[-1], \(k) sum(10 * exp(-0.2 * (k - 0:floor(k)))), 1)
    rest <- c("$PK K = THETA(1)", "$ERROR Y = F + EPS(1)", "$THETA 2", "$SIGMA 1")
    expect_equal(typical(run_of(data, "$SUB ADVAN1", rest)), expected, tolerance = 1e-5)
    general <- c(
      "$SUB ADVAN13 TOL 9",
      "$MODEL COMP = CENTRAL",
      "$DES DADT(1) = -K * A(1)**1.0000001"
    )
    expect_equal(typical(run_of(data, general, rest)), expected, tolerance = 1e-5)
  }
})
