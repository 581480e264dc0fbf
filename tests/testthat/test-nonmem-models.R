growth <- with(
  nlme::Orthodont,
  data.frame(
    ID = as.integer(factor(Subject, unique(Subject))),
    AGE = age,
    DV = distance,
    GIRL = as.double(Sex == "Female")
  )
)
line <- "F = THETA(1) + ETA(1) + THETA(2) * AGE"
line_values <- c("$THETA 17 0.6", "$OMEGA 4")

# The log-likelihood of `growth`, from each row's density given the mean of `line`.
by_quadrature <- function(density, data = growth) {
  of_subject <- function(rows) {
    given <- function(eta) prod(density(rows, 17 + eta + 0.6 * rows$AGE)) * dnorm(eta, 0, 2)
    log(0.05 * sum(vapply(seq(-12, 12, 0.05), given, 1)))
  }
  sum(vapply(split(data, data$ID), of_subject, 1))
}

test_that("a run is fitted as the same formula is, under NONMEM's names", {
  infants <- with(
    nlme::Phenobarb,
    data.frame(ID = as.integer(as.character(Subject)), TIME = time, AMT = dose, WT = Wt, DV = conc)
  )
  code <- c(
    "$SUB ADVAN1 TRANS2",
    "$PK",
    "CL=THETA(1)*WT**THETA(3)*EXP(ETA(1))",
    "V=THETA(2)*EXP(ETA(2))",
    "S1=V"
  )
  values <- c("$THETA (0,0.01) (0,1) 1", "$OMEGA BLOCK(2) 0.1 0.01 0.1", "$SIGMA 0.04")
  fit <- fit_mixed(
    run_of(infants, code, "$ERROR", "Y=F*EXP(EPS(1))", values),
    control = saem_control(seed = 1)
  )
  expect_named(
    coef(fit),
    c(paste0("THETA", 1:3), "OMEGA(1,1)", "OMEGA(2,2)", "OMEGA(2,1)", "SIGMA(1,1)")
  )
  expect_match(fit$run$notes, "first order")
  model <- mixed_model(
    DV ~ pk_conc(V = V, Cl = Cl),
    c(Cl = 0.01, V = 1),
    "log",
    random = list(c("Cl", "V")),
    covariates = list(Cl = ~ log(WT)),
    error = "proportional"
  )
  same <- fit_mixed(model, infants, "ID", control = saem_control(seed = 1))
  expect_at_maximum(fit, (coef(fit) - coef(same)) / se(same), c(logLik(same)), c(0.02, 2e-3))
  expect_within(std_errors(fit)$std.error, se(same), 0.01)
  expect_identical(vcov(fit), vcov(fit, type = "observed"))
  expect_identical(confint(fit), confint(fit, type = "observed"))

  expect_equal(unname(fitted(fit)), unname(fitted(same)), tolerance = 1e-3)
  expect_equal(
    coef(fit, level = "individual")$CL,
    coef(same, level = "individual")$Cl,
    tolerance = 1e-3
  )
  expect_equal(unname(residuals(fit, "cwres")), unname(residuals(same, "cwres")), tolerance = 0.01)
  new <- data.frame(TIME = c(0, 24), AMT = c(20, 0), WT = 1)
  expect_equal(
    predict(fit, new, level = "population"),
    predict(same, new, level = "population"),
    tolerance = 1e-3
  )
  means <- lapply(list(fit, same), \(one) colMeans(simulate(one, 200, seed = 1)))
  expect_lt(abs(diff(vapply(means, mean, 1))), 4 * sd(means[[1]]) / sqrt(100))
  smaller <- update(fit, fixed = c(THETA3 = 1))
  expect_equal(anova(smaller, fit)$Df[[2]], 1)
  expect_output(print(summary(fit)), "OMEGA[(]2,1[)]")
  expect_identical(unserialize(serialize(fit, NULL)), fit)
  expect_refusal(update(fit, random = "V"), "argument", "control stream")
})

test_that("Y may be any expression in the epsilons", {
  with_y <- function(y, sigma) run_of(growth, "$PRED", line, y, line_values, sigma)
  expect_density <- function(run, sd) {
    wanted <- by_quadrature(function(rows, f) dnorm(rows$DV, f, sd(rows, f)))
    expect_equal(initial_log_likelihood(run), wanted, tolerance = 1e-6)
  }
  combined <- with_y("Y = F * (1 + EPS(1)) + ERR(2)", "$SIGMA 0.002 1")
  expect_identical(combined$model$error, "combined")
  expect_density(combined, function(rows, f) sqrt(0.002 * f^2 + 1))
  correlated <- with_y("Y = F * (1 + EPS(1)) + EPS(2)", "$SIGMA BLOCK(2) 0.002 0.01 1")
  expect_density(correlated, function(rows, f) sqrt(0.002 * f^2 + 0.02 * f + 1))
  by_sex <- with_y(
    c("Y = F + EPS(1)", "IF (GIRL == 1) Y = F - EPS(2) * EXP(ETA(1) / 9)"),
    "$SIGMA 2 1"
  )
  expect_density(by_sex, \(rows, f) {
    ifelse(rows$GIRL == 1, exp((f - 17 - 0.6 * rows$AGE) / 9), sqrt(2))
  })
  expect_refusal(with_y("Y = F", NULL), "nonmem", "no `EPS`")
  expect_refusal(with_y("Y = F + SIN(EPS(1))", "$SIGMA 1"), "nonmem", "within `sin")
})

test_that("observations that L2 joins share their errors", {
  data <- cbind(growth, L2 = c(1, 1, 1, 2))
  code <- "Y = F + EPS(1) * (AGE == 8) + EPS(2) * (AGE == 10) + EPS(3) * AGE / 10"
  run <- run_of(data, "$PRED", line, code, line_values, "$SIGMA BLOCK(2) 2 1 3", "$SIGMA 0.5")
  ages <- c(8, 10, 12, 14)
  covariance <- 4 + 0.5 * outer(ages, ages) / 100 * outer(data$L2[1:4], data$L2[1:4], "==")
  covariance[1:2, 1:2] <- covariance[1:2, 1:2] + c(2, 1, 1, 3)
  residuals <- matrix(data$DV - 17 - 0.6 * data$AGE, 4)
  squares <- sum(residuals * solve(covariance, residuals))
  wanted <- -(squares + 27 * c(determinant(2 * pi * covariance)$modulus)) / 2
  expect_equal(initial_log_likelihood(run), wanted, tolerance = 1e-6)
  expect_refusal(simulate(run$model, data = data), "cannot_simulate")
})

test_that("method M3 is censoring, which can be simulated", {
  m3 <- c(
    "IF (DV >= 22) THEN",
    "Y = F + W * EPS(1)",
    "ELSE",
    "F_FLAG = 1",
    "Y = PHI((22 - F) / W) + 1E-30",
    "ENDIF"
  )
  run <- run_of(
    growth,
    "$PRED",
    line,
    "W = THETA(3)",
    m3,
    line_values,
    "$THETA (0, 1.4)",
    "$SIGMA 1 FIX"
  )
  density <- function(rows, f) ifelse(rows$DV < 22, pnorm(22, f, 1.4), dnorm(rows$DV, f, 1.4))
  expect_equal(initial_log_likelihood(run), by_quadrature(density), tolerance = 1e-6)
  fit <- suppressWarnings(as_latentfim(run))
  study <- simulate(fit, seed = 1, format = "data")
  # Simulated responses are not censored, though the code would take some for that.
  expect_lt(min(study$DV), 22)
  again <- logLik(suppressWarnings(latentfim:::mixed_fit_at(run$model, study, theta = coef(fit))))
  wanted <- by_quadrature(function(rows, f) dnorm(rows$DV, f, 1.4), study)
  expect_equal(c(again), wanted, tolerance = 1e-6)
})

test_that("likelihoods keep their value, and the usual ones become distributions", {
  expect_likelihood <- function(responses, code, family, density, option = "LIKELIHOOD") {
    data <- transform(growth, DV = responses)
    run <- run_of(
      data,
      "$PRED",
      line,
      "P = 1 / (1 + EXP(24 - F))",
      code,
      line_values,
      paste("$EST", option)
    )
    expect_identical(unname(latentfim:::families(run$model)), family)
    wanted <- by_quadrature(function(rows, f) density(rows, plogis(f - 24)), data)
    expect_equal(initial_log_likelihood(run), wanted, tolerance = 1e-5)
  }
  high <- as.double(growth$DV > 24)
  binary <- function(rows, p) dbinom(rows$DV, 1, p)
  expect_likelihood(high, "Y = P**DV * (1 - P)**(1 - DV)", "dbinom", binary)
  expect_likelihood(
    high,
    c("Y = -2 * LOG(P)", "IF (DV == 0) Y = -2 * LOG(1 - P)"),
    "dbinom",
    binary,
    "-2LL"
  )
  grade <- 1 + high + (growth$DV > 27)
  ordinal <- c("IF (DV == 1) Y = 1 - P", "IF (DV == 2) Y = P - P**2", "IF (DV == 3) Y = P**2")
  chances <- function(rows, p) cbind(1 - p, p - p^2, p^2)[cbind(seq_along(p), rows$DV)]
  expect_likelihood(grade, ordinal, "dcategorical", chances)
  expect_likelihood(grade - 1, "Y = EXP(DV * LOG(P) - P - GAMLN(DV + 1))", "dpois", \(rows, p) {
    dpois(rows$DV, p)
  })
  markov <- c(
    "IF (NEWIND /= 2) LAST = 0",
    "Q = P**(2 - LAST)",
    "Y = DV * Q + (1 - DV) * (1 - Q)",
    "LAST = DV"
  )
  expect_likelihood(high, markov, "log_density", \(rows, p) {
    dbinom(rows$DV, 1, p^(2 - c(0, rows$DV[-4])))
  })
})

test_that("F_FLAG is zero on each record until the code sets it", {
  data <- transform(growth, DV = ifelse(AGE == 10, DV > 24, DV))
  code <- c("Y = F + EPS(1)", "IF (AGE == 10) F_FLAG = 2", "IF (AGE == 10) Y = (F - 24 - DV)**2")
  run <- run_of(data, "$PRED", line, code, line_values, "$SIGMA 2")
  density <- \(rows, f) {
    ifelse(rows$AGE == 10, exp(-(f - 24 - rows$DV)^2 / 2), dnorm(rows$DV, f, sqrt(2)))
  }
  expect_equal(initial_log_likelihood(run), by_quadrature(density, data), tolerance = 1e-6)
})

test_that("a cumulative hazard in a compartment becomes a hazard", {
  events <- function(times, status, ...) {
    data <- data.frame(ID = cumsum(times == 2), TIME = times, DV = status, EVID = 2 * (times == 2))
    start <- c(
      "$SUB ADVAN13",
      "$MODEL NCOMP=1",
      "$PK",
      "IF (NEWIND /= 2) OLD = 0",
      "$DES",
      "DADT(1) = THETA(1) * T"
    )
    run <- run_of(data, start, "$ERROR", ..., "$THETA (0, 0.1)", "$EST LIKE")
    expect_identical(unname(latentfim:::families(run$model)), "hazard")
    fit_mixed(run, control = saem_control(seed = 1))
  }
  single <- events(
    c(2, 4, 2, 6, 2, 5),
    c(0, 1, 0, 0, 0, 1),
    "Y = EXP(-A(1)) * (THETA(1) * TIME)**DV"
  )
  expect_within(coef(single), 2 / ((16 + 36 + 25 - 12) / 2), 1e-5)
  likelihood <- c("Y = EXP(OLD - A(1))", "IF (DV == 1) Y = Y * THETA(1) * TIME", "OLD = A(1)")
  repeated <- events(c(2, 3, 4, 6, 2, 5, 6), c(0, 1, 1, 0, 0, 1, 0), likelihood)
  expect_within(coef(repeated), 3 / 32, 1e-5)
  study <- simulate(repeated, 300, seed = 1, format = "data")
  expect_lt(abs(sum(study$DV %in% 1) - 900), 4 * sqrt(900))
})

test_that("occasions and groups of individuals are nested levels", {
  skip_if_not_installed("lme4")
  pastes <- with(
    lme4::Pastes,
    data.frame(ID = as.integer(batch), OCC = as.integer(cask), DV = strength)
  )
  peer <- lme4::lmer(DV ~ 1 + (1 | ID / OCC), pastes, REML = FALSE)
  variances <- as.data.frame(lme4::VarCorr(peer))$vcov[c(2, 1, 3)]
  expect_peer <- function(run) {
    fit <- fit_mixed(run, control = saem_control(seed = 1))
    expect_equal(c(logLik(fit)), c(logLik(peer)), tolerance = 1e-6)
    expect_within(coef(fit)[c("OMEGA(1,1)", "OMEGA(2,2)", "SIGMA(1,1)")], variances, 2e-3)
  }
  values <- c("$THETA 50", "$SIGMA 1", "$OMEGA 1", "$OMEGA BLOCK(1) 1")
  chosen <- c(
    "IOV = ETA(2) * (2 - OCC) * (3 - OCC) / 2",
    "IF (OCC == 2) IOV = ETA(3)",
    "IF (OCC == 3) IOV = ETA(4)"
  )
  expect_peer(run_of(
    pastes,
    "$PRED",
    chosen,
    "Y = THETA(1) + ETA(1) + IOV + EPS(1)",
    values,
    "$OMEGA BLOCK(1) SAME(2)"
  ))
  sites <- with(pastes, data.frame(SITE = ID, ID = 10 * ID + OCC, DV))
  expect_peer(run_of(
    sites,
    "$PRED",
    "Y = THETA(1) + ETA(1) + ETA(2) + EPS(1)",
    values,
    "$LEVEL SITE=(1[2])"
  ))
  both <- "Y = THETA(1) + ETA(1) + ETA(2) + ETA(3) + EPS(1)"
  expect_refusal(
    run_of(pastes, "$PRED", both, values, "$OMEGA BLOCK(1) SAME"),
    "nonmem",
    "two of them"
  )
})

test_that("subpopulations are latent classes, whose weights are thetas", {
  mixed <- function(...) {
    code <- c("Y = F + EPS(1)", "IF (MIXNUM == 2) Y = Y + 3")
    run_of(
      growth,
      "$MIX",
      "NSPOP = 2",
      ...,
      "$PRED",
      line,
      code,
      line_values,
      "$THETA (0, 0.3, 1) 0.5",
      "$SIGMA 2"
    )
  }
  expect_mixture <- function(run, first) {
    of_subject <- function(rows) {
      each <- vapply(
        c(0, 3),
        \(shift) by_quadrature(\(rows, f) dnorm(rows$DV, f + shift, sqrt(2)), rows),
        1
      )
      log(sum(c(first(rows$GIRL[[1]]), 1 - first(rows$GIRL[[1]])) * exp(each)))
    }
    fit <- suppressWarnings(as_latentfim(run))
    expect_equal(
      c(logLik(fit)),
      sum(vapply(split(growth, growth$ID), of_subject, 1)),
      tolerance = 1e-6
    )
    expect_equal(coef(fit)[["THETA3"]], 0.3)
  }
  expect_mixture(mixed("P(1) = THETA(3)", "P(2) = 1 - P(1)"), function(girl) 0.3)
  expect_mixture(mixed("P(1) = 1 - THETA(3)", "P(2) = THETA(3)"), function(girl) 0.7)
  odds <- "ODDS = THETA(3) / (1 - THETA(3)) * EXP(THETA(4) * GIRL)"
  expect_mixture(mixed(odds, "P(1) = ODDS / (1 + ODDS)", "P(2) = 1 / (1 + ODDS)"), \(girl) {
    plogis(qlogis(0.3) + girl / 2)
  })
  expect_refusal(mixed("P(1) = THETA(3)**2", "P(2) = 1 - P(1)"), "nonmem", "[$]MIX, line 4")
})

test_that("a likelihood is not taken for a distribution that it equals at the initial values", {
  counts <- data.frame(ID = rep(1:20, each = 3), DV = rep(c(0, 0, 0, 0, 0, 2, 3, 4, 1, 5), 6))
  poisson <- "L = EXP(DV * LOG(THETA(1)) - THETA(1) - GAMLN(DV + 1))"
  by_likelihood <- "$ESTIMATION LIKELIHOOD"
  inflated <- c("Y = (1 - THETA(2)) * L", "IF (DV == 0) Y = Y + THETA(2)")
  run <- run_of(counts, "$PRED", poisson, inflated, "$THETA (0, 2) (-1, 0, 1)", by_likelihood)
  density <- \(p) (1 - p[[2]]) * dpois(counts$DV, p[[1]]) + p[[2]] * (counts$DV == 0)
  best <- optim(c(2, 0.3), \(p) -sum(log(density(p))), control = list(reltol = 1e-12))
  expect_equal(unname(coef(fit_mixed(run))), best$par, tolerance = 1e-3)

  # Nor for the one that it equals in the first class.
  mix <- c("$MIX", "NSPOP = 2", "P(1) = THETA(2)", "P(2) = 1 - THETA(2)")
  by_class <- c("IF (MIXNUM == 1) Y = L", "IF (MIXNUM == 2) Y = 0.5**(DV + 1)")
  run <- run_of(counts, mix, "$PRED", poisson, by_class, "$THETA (0, 2) (0, 0.3, 1)", by_likelihood)
  each <- \(y) log(0.3 * prod(dpois(y, 2)) + 0.7 * prod(dgeom(y, 0.5)))
  expect_equal(initial_log_likelihood(run), sum(tapply(counts$DV, counts$ID, each)))
})
