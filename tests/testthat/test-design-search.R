seeded <- saem_control(seed = 1)
doses_up_to <- function(...) list(dose = list(lower = 0, upper = 150, ...))
best_emax <- function(vary, dose = c(40, 60, 80), ...) {
  optimal_design(emax_design_model(), data.frame(dose), emax_design_theta, 30, vary, ...)
}
best_decay <- function(theta = c(k = 0.2), ..., model = decay_design_model()) {
  optimal_design(
    model,
    data.frame(time = 1),
    theta,
    1,
    list(time = list(lower = 0, upper = 30)),
    ...
  )
}

test_that("an Emax curve gets its three doses, also from a start that identifies nothing", {
  found <- best_emax(doses_up_to())
  expect_equal(found$design[[1]]$dose, c(0, 18.75, 150), tolerance = 1e-3)
  expect_true(found$converged)
  expect_equal(found$efficiency, found$information$det_norm_FIM / found$initial$det_norm_FIM)
  expect_output(print(found), "dose: 0, 18.7")
  found <- best_emax(doses_up_to(), dose = c(50, 50, 50))
  expect_equal(sort(found$design[[1]]$dose), c(0, 18.75, 150), tolerance = 1e-3)
  expect_identical(found$efficiency, Inf)
})

test_that("gaps, fixed rows and bounds by row are honoured", {
  dose <- function(...) best_emax(list(dose = list(...)))$design[[1]]$dose
  expect_equal(dose(lower = 0, upper = 150, gap = 30), c(0, 30, 150))
  # The middle dose is best where dose / (ED50 + dose) is halfway between its ends.
  halfway <- function(ends) 25 / (1 / mean(ends / (25 + ends)) - 1)
  expect_equal(
    dose(lower = 0, upper = 150, fixed = 3),
    c(0, halfway(c(0, 80)), 80),
    tolerance = 1e-3
  )
  expect_equal(
    dose(lower = c(5, 10, NA), upper = 70),
    c(5, halfway(c(5, 80)), 80),
    tolerance = 1e-3
  )
  expect_equal(dose(values = c(0, 10, 20, 50, 100), gap = 1), c(0, 20, 100))
})

test_that("impossible constraints are refused by name", {
  refused <- function(text, ...) expect_error(best_emax(list(...)), text, class = "latentfim_error")
  refused("gap` is 80", dose = list(lower = 0, upper = 150, gap = 80))
  refused("allows no value in row 2", dose = list(lower = c(0, 9, 0), upper = 5))
  refused("allows no value", dose = list(values = 1:3, lower = 5))
  refused("has 2 values", dose = list(lower = 1:2, upper = 5))
  refused("both `lower` and `upper`", dose = list(lower = 0))
  refused("no row", dose = list(values = 1:5, fixed = 1:3))
  refused("`dos`", dos = list(values = 1:5))
  refused("`gaps`", dose = list(values = 1:5, gaps = 1))
  refused("nothing to choose")
  expect_error(best_emax(doses_up_to(), criterion = ~ 2 * 3), "does not depend")
})

test_that("a design that cannot identify a parameter says which", {
  expect_warning(best_emax(doses_up_to(), dose = c(40, 60)), "does not identify.*ED50")
})

test_that("draws give the best design on average, and a formula its own", {
  # The mean of log(time * exp(-k * time)) is largest at 1 / mean(k).
  found <- best_decay(data.frame(k = c(0.05, 0.1, 0.6)))
  expect_equal(found$design[[1]]$time, 4, tolerance = 2e-3)
  gain <- function(time) 2 * (log(time) - 0.25 * time)
  expect_equal(found$efficiency, exp(gain(4) - gain(1)), tolerance = 1e-5)
  expect_equal(best_decay(criterion = ~ log(2) / k)$design[[1]]$time, 5, tolerance = 2e-3)
})

test_that("subjects are shared out as the standard deviations are", {
  model <- mixed_model(
    y ~ dnorm(a + b * treated, s * (1 + 2 * treated)),
    c(a = 1, b = 1, s = 1),
    c(s = "log"),
    random = NULL
  )
  arms <- lapply(0:1, function(treated) data.frame(treated))
  theta <- c(a = 1, b = 1, s = 1)
  found <- optimal_design(
    model,
    arms,
    theta,
    60,
    allocate = TRUE,
    parameters = "b",
    control = seeded
  )
  expect_equal(found$n_subjects, c(30, 90))
  expect_lt(
    abs(found$efficiency - (10 / 60) / (1 / 30 + 9 / 90)),
    4 * found$efficiency_error + 1e-3
  )
})

test_that("a useless arm gets no subjects, and a prior moves subjects from what it knows", {
  arms <- lapply(0:2, function(x) data.frame(x))
  model <- mixed_model(y ~ a + b * x, c(a = 1, b = 1), random = NULL, fixed = c(sigma2 = 1))
  found <- optimal_design(model, arms, c(a = 1, b = 1), 10, allocate = TRUE)
  expect_equal(found$n_subjects, c(15, 0, 15))
  # This prior is worth ten subjects at zero.
  model <- update(model, prior = normal_prior(c(a = 1), sd = c(a = sqrt(0.1))))
  found <- optimal_design(model, arms, c(a = 1, b = 1), 10, allocate = TRUE)
  expect_equal(found$n_subjects, c(10, 0, 20))
})

test_that("a draw at which no design is defined is refused", {
  model <- mixed_model(y ~ b * log(a - time), c(a = 10, b = 1), random = "b")
  draws <- data.frame(a = c(30, 30, -1), b = 1, omega2.b = 0.1, sigma2 = 0.1)
  vary <- list(time = list(lower = 0, upper = 5))
  expect_error(
    optimal_design(model, data.frame(time = 1:3), draws, 20, vary, control = seeded),
    "undefined at some draw",
    class = "latentfim_error_not_finite"
  )
})

test_that("binary responses get the best of all designs, on any number of threads", {
  model <- mixed_model(
    y ~ dbinom(size = 1, prob = plogis(a + b * x)),
    c(a = -3, b = 1),
    random = "a"
  )
  theta <- c(a = -3, b = 1, omega2.a = 1)
  criterion <- function(x) det(binary_design_information(theta, x))^(1 / 3)
  search <- function(threads) {
    control <- saem_control(seed = 1, threads = threads)
    vary <- list(x = list(values = 0:6))
    optimal_design(model, data.frame(x = 0:2), theta, 1, vary, control = control, precision = 0.03)
  }
  found <- search(2)
  # A design with one value of `x` is singular.
  best <- max(apply(utils::combn(9, 3) - 1:3, 2, criterion), na.rm = TRUE)
  expect_gt(criterion(found$design[[1]]$x), 0.99 * best)
  exact <- criterion(found$design[[1]]$x) / criterion(0:2)
  expect_lt(abs(found$efficiency - exact), 4 * found$efficiency_error)
  expect_identical(search(1)[1:4], found[1:4])
})

test_that("in dosing records a time moves only samples, and an amount only doses", {
  model <- mixed_model(
    y ~ pk_conc(V = V, Cl = Cl),
    c(V = 10, Cl = 2),
    "log",
    random = NULL,
    fixed = c(sigma2 = 1)
  )
  design <- data.frame(TIME = c(0, 1, 2), AMT = c(50, 0, 0))
  vary <- list(TIME = list(lower = 0.5, upper = 24), AMT = list(values = c(0, 50, 100)))
  found <- optimal_design(model, design, c(V = 10, Cl = 2), 10, vary)
  expect_equal(found$design[[1]]$TIME, c(0, 0.5, 5.5), tolerance = 2e-3)
  expect_equal(found$design[[1]]$AMT, c(100, 0, 0))
  expect_drawn(plot(found))
  expect_drawn(plot(found, "rse"))
})

test_that("endpoints can share their times", {
  model <- mixed_model(
    y ~ endpoints(kind, fast = exp(-k * time), slow = exp(-m * time)),
    c(k = 0.3, m = 0.1),
    random = NULL,
    fixed = c(sigma2.fast = 1, sigma2.slow = 1)
  )
  times <- function(same) {
    design <- data.frame(kind = c("fast", "slow"), time = 1)
    vary <- list(time = list(lower = 0, upper = 30, same = same))
    found <- optimal_design(model, design, c(k = 0.3, m = 0.1), 1, vary, control = seeded)
    found$design[[1]]$time[order(found$design[[1]]$kind)]
  }
  expect_within(times(FALSE), c(1 / 0.3, 10), 0.1)
  expect_within(times("endpoints"), c(5, 5), 0.1)
})

test_that("a window ends where its time alone loses what is allowed", {
  windows <- sampling_windows(best_decay(), 0.9)
  efficiency <- function(time) (time / 5 * exp(1 - time / 5))^2
  expect_within(efficiency(c(windows$lower, windows$upper)), c(0.9, 0.9), 0.01)
  expect_gt(attr(windows, "efficiency"), 0.9)
})

test_that("doses drawn within several windows keep the efficiency on average", {
  found <- best_emax(doses_up_to(), dose = 1:6)
  windows <- sampling_windows(found)
  information <- function(dose) det(crossprod(cbind(1, dose / (25 + dose), dose / (25 + dose)^2)))
  drawn <- withr::with_seed(1, replicate(2000, information(runif(6, windows$lower, windows$upper))))
  expect_within(mean((drawn / information(windows$value))^(1 / 4)), 0.955, 0.012)
})

test_that("a search that runs out of time says so, and keeps its best design", {
  expect_warning(
    found <- best_emax(doses_up_to(), control = saem_control(time_limit = 1e-6)),
    class = "latentfim_warning_time_limit"
  )
  expect_false(found$converged)
  expect_output(print(found), "unfinished")
})

test_that("the start is linearised at each simulated subject's effects", {
  model <- mixed_model(
    y ~ exp(-k * time),
    c(k = 0.2),
    "log",
    fixed = c(omega2.k = 1, sigma2 = 0.01)
  )
  vary <- list(time = list(lower = 0, upper = 30))
  search <- new_search(model, list(data.frame(time = 5)), c(k = 0.2), vary, FALSE, NULL, NULL)
  search$terms <- "k"
  search$criteria <- list(new_criterion("D", NULL, search$draws[[1]], "k"))
  judge <- new_judge(search, "conditional", 1, seeded)
  judged <- judge_plans(judge, list(feasible_plan(search$space, 1)), 3)
  # At the typical subject, `k * time` is one.
  at_effect <- function(eta) dnorm(eta) / (1 + 0.01 / exp(eta - exp(eta))^2)
  exact <- integrate(at_effect, -8, 8)$value / 0.2^2
  expect_lt(abs(judged$value - log(exact)), min(4 * batch_error(judged$influence), 0.01))
})

test_that("a costly model gets the design of its closed form, to a looser tolerance", {
  start <- c(V = 10, k = 0.2, base = 1)
  theta <- c(start, omega2.V = 0.1, omega2.k = 0.3, omega2.base = 0.1, sigma2 = 0.25)
  solved <- y ~ {
    d / dt(x) <- -k * x^2 / 100
    base + x / V
  }
  closed <- y ~ base + 100 / (1 + k * TIME) / V
  design <- data.frame(TIME = c(0, 3, 4, 5, rep(60, 36)), AMT = c(100, rep(0, 39)))
  vary <- list(TIME = list(values = c(0.1, 1, 3, 4, 5, 10, 30), fixed = 5:40))
  search <- function(formula, design, vary) {
    model <- mixed_model(formula, start, "log")
    optimal_design(model, design, theta, 30, vary, control = seeded, precision = 0.05)
  }
  found <- search(solved, design, vary)
  expect_gt(found$search$tolerance, 0.002)
  expect_output(print(found), "were not pursued")
  vary$TIME$fixed <- 4:39
  best <- search(closed, design[-1, "TIME", drop = FALSE], vary)
  judged <- lapply(list(found$design[[1]][-1, ], best$design[[1]]), function(rows) {
    model <- mixed_model(closed, start, "log")
    expected_fim(model, rows["TIME"], theta, 30, control = seeded, precision = 0.005)
  })
  against <- design_efficiency(judged[[1]], judged[[2]])
  expect_gt(against$efficiency, 1 - found$search$tolerance - 3 * against$error)
  expect_gt(found$efficiency, 1.2)
})

test_that("a flat optimum is reported", {
  model <- mixed_model(y ~ a * (1 - exp(-time)), c(a = 1), random = NULL, fixed = c(sigma2 = 1))
  found <- best_decay(c(a = 1), model = model)
  expect_identical(found$flat$upper, 30)
  expect_output(print(found), "flat")
})

test_that("fim_study() simulates a chosen design", {
  found <- best_emax(list(dose = list(values = seq(0, 150, 10))))
  study <- fim_study(found, replicates = 3, estimate = FALSE, control = seeded)
  expect_equal(study$n_subjects, 30)
  expect_equal(30 * study$expected$FIM, found$information$FIM)
})
