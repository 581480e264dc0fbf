test_that("a mirror image is listed, and the fit keeps to the side of its start", {
  usual <- fit_seeded(pk_model(), theoph)
  found <- maxima(usual)
  expect_named(found, c("logLik", names(coef(usual))))
  expect_identical(attr(found, "returned"), 2L)
  expect_identical(unlist(found[2, -1]), coef(usual))
  expect_output(print(summary(usual)), "Another\\s+maximum")
  swapped <- suppressWarnings(fit_seeded(pk_model(start = c(ka = 0.05, V = 2, Cl = 3)), theoph))
  expect_lt(coef(swapped)[["ka"]], coef(swapped)[["Cl"]] / coef(swapped)[["V"]])
  expect_lt(abs(c(logLik(swapped)) - found$logLik[[1]]), 0.05)
})

test_that("a fit keeps to its side where some subjects leave a parameter open", {
  form <- y ~ pk_conc(V = V, Cl = Cl, ka = ka, Q = Q, V2 = V2, Q2 = Q2, V3 = V3)
  truth <- c(V = 20, Cl = 3, ka = 1.5, Q = 4, V2 = 30, Q2 = 1.5, V3 = 300)
  model <- function(start) mixed_model(form, start, "log", "Cl", error = "proportional")
  design <- repeated(dosed(2^(-2:9), CMT = 1), 20)
  swapped <- stats::setNames(truth[c(1:3, 6:7, 4:5)], names(truth))
  design$CMT <- design$CMT * (1 + design$id %% 2)
  # The core takes subjects in the order of their sizes, so each route is once the smaller.
  for (smaller in 0:1) {
    rows <- design[design$id %% 2 != smaller | design$TIME != 8, ]
    rows <- simulated(model(truth), rows, c(truth, omega2.Cl = 0.1, sigma2.prop = 0.02))
    # The two peripheral compartments can change places at no cost to the likelihood.
    for (start in list(truth, swapped)) {
      fit <- fit_seeded(model(1.2 * start), rows)
      expect_within(coef(fit)[c("V2", "V3")], start[c("V2", "V3")], 0.5)
      expect_output(print(summary(fit)), "flip-flop\\s+solution")
    }
  }
})

test_that("a mirror image that wins clearly overrides the start", {
  data <- pk_data(100)
  expect_same_maximum(
    fit_seeded(pk_model(start = c(ka = 0.05, V = 2, Cl = 3)), data),
    fit_seeded(pk_model(), data)
  )
})

test_that("a lag reaches its best maximum from between any two samples", {
  lagged <- function(lag, ...) {
    formula <- y ~ pk_conc(V = V, Cl = Cl, ka = ka, lag = lag)
    mixed_model(formula, c(lag = lag, ka = 1, V = 8, Cl = 1), "log", random = c("ka", "Cl"), ...)
  }
  truth <- c(lag = 0.8, ka = 1.2, V = 10, Cl = 1, omega2.ka = 0.4, omega2.Cl = 0.1, sigma2 = 0.3)
  data <- simulated(lagged(1), repeated(dosed(c(0.5, 1, 1.5, 2, 3, 6, 12, 24)), 30), truth)
  held <- function(lag) {
    c(logLik(suppressWarnings(fit_seeded(lagged(1, fixed = c(lag = lag)), data))))
  }
  profile <- max(sapply(seq(0.1, 1.9, by = 0.1), held))
  for (lag in c(0.2, 0.7, 1.2, 1.7, 2.5)) {
    expect_gt(c(logLik(fit_seeded(lagged(lag), data))), profile - 0.01)
  }
})

test_that("a change point ends at the top of lmer's profile, which is a corner", {
  skip_if_not_installed("lme4")
  data <- with(lme4::sleepstudy, data.frame(id = Subject, t = Days, y = Reaction))
  profile <- function(turn) {
    data <- transform(data, before = pmax(turn - t, 0), after = pmax(t - turn, 0))
    formula <- y ~ before + after + (before + after | id)
    c(logLik(suppressMessages(suppressWarnings(lme4::lmer(formula, data, REML = FALSE)))))
  }
  top <- profile(6)
  expect_gt(top, max(sapply(c(2, 3.5, 4.5, 5.9, 6.1, 7.5), profile)))
  for (turn in c(1.5, 5.5, 7.5)) {
    model <- mixed_model(
      y ~ a + b1 * pmax(turn - t, 0) + b2 * pmax(t - turn, 0),
      c(a = 280, b1 = -5, b2 = 10, turn = turn),
      random = list(c("a", "b1", "b2"))
    )
    fit <- with_warnings(fit_seeded(model, data))
    expect_lt(abs(c(logLik(fit)) - top), 0.01)
    expect_null(warned(fit)$not_converged)
    expect_identical(fit$flags$on_corner, "turn")
  }
})

test_that("a mixture lists its other maxima, each of which is one", {
  y <- c(outer(qnorm(ppoints(40)), c(-6, 0, 6.3), `+`))
  model <- mixture_model("gaussian", 2)
  found <- maxima(fit_mixture(model, y))
  expect_gt(nrow(found), 1)
  for (row in seq_len(nrow(found))) {
    p <- unlist(found[row, -1])
    height <- function(p) {
      sum(log(
        p[[5]] * dnorm(y, p[[1]], sqrt(p[[3]])) + (1 - p[[5]]) * dnorm(y, p[[2]], sqrt(p[[4]]))
      ))
    }
    expect_equal(found$logLik[[row]], height(p))
    nudges <- 1e-3 * cbind(diag(5), -diag(5))
    expect_lt(max(apply(p + nudges, 2, height)), height(p))
  }
})

test_that("a fit saved before there were maxima has its own", {
  fit <- fit_seeded(line_model(), orthodont)
  fit$other_maxima <- NULL
  expect_identical(maxima(fit)$logLik, c(logLik(fit)))
})

test_that("a full block of five keeps to the side of its start, though that is the slower", {
  model <- mixed_model(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, Q = Q, V2 = V2),
    c(ka = 2, V = 50, Cl = 2, Q = 2, V2 = 80),
    "log",
    error = "proportional"
  )
  variances <- setNames(rep(0.1, 5), paste0("omega2.", names(model$start)))
  truth <- c(ka = 1, V = 70, Cl = 4, Q = 4, V2 = 50, variances, sigma2.prop = 0.02)
  data <- simulated(model, repeated(dosed(c(0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 72)), 40), truth)
  diagonal <- with_warnings(fit_seeded(model, data, precision = 0.05))
  block <- update(model, random = list(names(model$start)))
  for (seed in 1:2) {
    fit <- with_warnings(fit_seeded(block, data, seed = seed, precision = 0.05))
    expect_gt(logLik(fit), logLik(diagonal))
    # In the mirror image ka is near 0.2.
    expect_within(coef(fit)[["ka"]], 1, 0.4)
  }
})
