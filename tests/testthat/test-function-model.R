oral_function <- function(psi, id, xidep) {
  ka <- psi[id, 1]
  k <- psi[id, "Cl"] / psi[id, "V"]
  xidep[, 1] * ka / (psi[id, 2] * (ka - k)) * (exp(-k * xidep$time) - exp(-ka * xidep$time))
}
function_model <- function(fn, ...) {
  mixed_model(fn, pk_start, "log", predictors = c("dose", "time"), response = "conc", ...)
}
line_function <- function(fn, ...) {
  mixed_model(fn, c(a = 20, b = 1), random = "a", predictors = c("age", "y"), response = "y", ...)
}
path_of <- function(model) bind_data(model, orthodont, "id")$binding$path

test_that("a traced function gives its formula's answer", {
  fit <- fit_seeded(function_model(oral_function), theoph)
  expect_same_maximum(fit, fit_seeded(pk_model(), theoph))
  expect_output(print(summary(fit)), "traced")
  expect_equal(predict(fit, theoph[1:3, ]), fitted(fit)[1:3])
})

test_that("masks, positions and helpers are traced", {
  helper <- function(x, top) pmin(x, top)
  functions <- list(
    function(psi, id, xidep) {
      f <- psi[id, 1] + psi[id, 2] * xidep$age
      f[f > 30] <- psi[id, 1][f > 30] + xidep$age[f > 30]
      f
    },
    function(psi, id, xidep) {
      f <- rep(0, nrow(xidep))
      later <- which(xidep[, 1] > 8)
      growth <- psi[, 2][id] * xidep[, 1]
      f[later] <- growth[later] - growth[later - 1]
      f + psi[id, ][, "a"]
    },
    function(psi, id, xidep) {
      ifelse(xidep$age > 9, helper(psi[id, 1], 21), plogis(psi[id, 2], log.p = TRUE))
    },
    function(psi, id, xidep) {
      f <- numeric(length(id))
      for (i in unique(id)) {
        f[id == i] <- psi[i, 1] + psi[i, 2] * log(xidep$age[id == i], 2)
      }
      f
    }
  )
  for (fn in functions) {
    expect_match(path_of(line_function(fn)), "^traced")
  }
})

test_that("a trace that would be wrong is not used", {
  neighbour <- function(psi, id, xidep) psi[rev(id), 1] + psi[id, 2]
  expect_refusal(path_of(line_function(neighbour)), "across_subjects", "did not reproduce")
  branching <- function(psi, id, xidep) if (all(psi[, 1] > 0)) psi[id, 1] else psi[id, 2]
  expect_match(path_of(line_function(branching)), "called.*tracing failed")
})

test_that("a called function gives the same answer, with and without random effects", {
  opaque <- function(psi, id, xidep) {
    oral_function(matrix(c(psi), ncol = 3, dimnames = dimnames(psi)), id, xidep)
  }
  for (random in list(names(pk_start), c("ka", "Cl"))) {
    fit <- fit_seeded(function_model(opaque, random = random), theoph)
    expect_output(print(summary(fit)), "called in R")
    expect_same_maximum(fit, fit_seeded(pk_model(random = random), theoph))
  }
  summed <- function(psi, id, xidep) rowSums(psi[id, ] * cbind(1, xidep$age))
  expect_same_maximum(
    fit_seeded(line_function(summed), orthodont),
    fit_seeded(line_model(), orthodont)
  )
})

test_that("a called function recovers from a poor start", {
  plateau <- y ~ top + slope * pmin(x - knee, 0)
  data <- expand.grid(x = seq(0, 200, 40), id = 1:40)
  truth <- c(top = 9, knee = 120, slope = 0.025, omega2.top = 1, omega2.knee = 2000, sigma2 = 0.1)
  model <- mixed_model(plateau, truth[1:3], random = c("top", "knee"))
  data$y <- simulate(model, seed = 1, data = data, group = "id", theta = truth)[[1]]
  opaque <- function(psi, id, xidep) {
    psi <- matrix(c(psi), ncol = 3)[id, , drop = FALSE]
    psi[, 1] + psi[, 3] * pmin(xidep$x - psi[, 2], 0)
  }
  too_steep <- c(top = 8, knee = 100, slope = 0.2)
  called <- fit_seeded(
    mixed_model(opaque, too_steep, random = c("top", "knee"), predictors = "x", response = "y"),
    data
  )
  expect_match(called$path, "called")
  # Five times the target error of a log-likelihood.
  expect_lt(abs(logLik(called) - logLik(fit_seeded(model, data))), 0.05)
})

test_that("a likelihood function is a log-density", {
  density <- function(psi, id, xidep) {
    dnorm(xidep$y, psi[id, 1] + psi[id, 2] * xidep$age, 1.5, log = TRUE)
  }
  fit <- fit_seeded(line_function(density, type = "likelihood"), orthodont)
  expect_same_maximum(fit, fit_seeded(line_model(fixed = c(sigma2 = 2.25)), orthodont))
})

test_that("a deSolve model runs", {
  skip_if_not_installed("deSolve")
  decay <- function(psi, id, xidep) {
    times <- sort(unique(c(0, xidep$time)))
    solution <- deSolve::ode(
      psi[, "a"],
      times,
      function(t, x, rate) list(-rate * x),
      psi[, "k"],
      method = "ode45",
      rtol = 1e-8,
      atol = 1e-8
    )
    solution[cbind(match(xidep$time, times), id + 1)]
  }
  formula <- mixed_model(y ~ a * exp(-k * time), c(a = 5, k = 0.5), "log", random = "k")
  data <- simulated(
    formula,
    expand.grid(time = c(0.5, 1, 2, 4), id = 1:12),
    c(a = 10, k = 0.4, omega2.k = 0.2, sigma2 = 0.2)
  )
  fit <- fit_seeded(update(formula, decay, predictors = "time", response = "y"), data, c(20, 10))
  expect_same_maximum(fit, fit_seeded(formula, data))
})

test_that("the function's own errors reach the user, whenever they come", {
  for (patience in c(0, 20)) {
    calls <- 0
    failing <- function(psi, id, xidep) {
      calls <<- calls + 1
      if (calls > patience) {
        stop(errorCondition("100% broken {here}", class = "own"))
      }
      rowSums(psi[id, ])
    }
    error <- expect_error(
      fit_seeded(line_function(failing), orthodont),
      "100% broken {here}",
      fixed = TRUE,
      class = "own"
    )
    expect_s3_class(error, "latentfim_error")
  }
  expect_refusal(
    fit_seeded(line_function(function(psi, id, xidep) 1), orthodont),
    "model_function",
    "one number for each row"
  )
  expect_refusal(mixed_model(oral_function, pk_start), "argument", "predictors")
})

opaque_version <- function(fn) {
  function(psi, id, xidep) fn(matrix(psi[seq_along(psi)], nrow(psi)), id, xidep)
}

test_that("guards are traced, wherever they come to act", {
  data <- transform(orthodont, wt = ifelse(age == 10, NA, 2))
  guards <- list(
    function(rise, xidep) `[<-`(rise, is.na(rise), value = 0),
    function(rise, xidep) ifelse(is.nan(rise), 0, rise),
    function(rise, xidep) base::ifelse(!is.finite(rise), 0, rise),
    function(rise, xidep) pmax(rise, 0, na.rm = TRUE),
    function(rise, xidep) {
      result <- 0 * xidep$age
      result[which(rise > 0)] <- rise[which(rise > 0)]
      result
    }
  )
  for (guard in guards) {
    # Near the start no row needs the guard.
    onset <- function(psi, id, xidep) psi[id, 1] + guard((xidep$age - psi[id, 2])^1.5, xidep)
    # From the workspace, only registered methods are found.
    environment(guard) <- globalenv()
    model <- line_function(onset)
    expect_match(path_of(model), "^traced")
    problem <- bind_data(model, orthodont, "id")
    found <- solve_problem(problem, "mixed_predict", c(20, 11, 1, 1))$mean
    expect_equal(found, 20 + pmax(orthodont$age[problem$records$row] - 11, 0)^1.5)
  }
  catching <- function(psi, id, xidep) {
    psi[id, 1] + tryCatch(sqrt(xidep$age - psi[id, 2]), warning = function(warning) 0)
  }
  expect_match(path_of(line_function(catching)), "^called.*catches warnings")
  fill <- function(gain) {
    gain[is.na(gain)] <- -1
    gain
  }
  filled <- function(psi, id, xidep) fill(psi[id, 1] * xidep$wt)
  model <- mixed_model(filled, c(a = 3), predictors = "wt", response = "y")
  expect_message(problem <- bind_data(model, data, "id"), class = "latentfim_message")
  expect_match(problem$binding$path, "^traced")
  expect_equal(suppressMessages(model_values(model, data)), ifelse(is.na(data$wt), -1, 6))
})

test_that("a function gets factors and flags as they are", {
  data <- transform(orthodont, visit = factor(age), is_late = age > 10)
  coded <- function(psi, id, xidep) {
    step <- as.numeric(xidep$visit) + (xidep$sex == "Male")
    step[xidep$is_late] <- step[xidep$is_late] + 1
    psi[id, 1] + psi[id, 2] * step
  }
  step <- with(data, as.numeric(visit) + (sex == "Male") + is_late)
  model_of <- function(fn) {
    columns <- c("visit", "sex", "is_late")
    mixed_model(fn, c(a = 20, b = 1), random = NULL, predictors = columns, response = "y")
  }
  for (fn in list(coded, opaque_version(coded))) {
    fit <- fit_seeded(model_of(fn), data)
    expect_equal(unname(coef(fit)[1:2]), unname(coef(lm(data$y ~ step))), tolerance = 1e-4)
    expect_equal(predict(fit, droplevels(data[c(4, 107), ])), fitted(fit)[c(4, 107)])
  }
  by_sex <- function(psi, id, xidep) psi[id, 1] + psi[id, 2] * xidep$sex
  expect_refusal(fit_seeded(model_of(by_sex), data), "factor", "`sex`")
  by_visit <- function(psi, id, xidep) psi[id, 1] + psi[id, 2] * log(xidep$visit)
  expect_warning(fit_seeded(model_of(by_visit), data), class = "latentfim_warning_factor")
})

test_that("a function that looks across subjects never sees other ones in silence", {
  data <- transform(orthodont, wt = 50 + match(id, unique(id)))
  model_of <- function(fn) {
    mixed_model(fn, c(a = 2000, b = 0), random = "a", predictors = c("age", "wt"), response = "y")
  }
  outside <- unique(data$wt)
  for (term in alist(log(xidep$wt / median(xidep$wt)), cumsum(xidep$age), outside[id])) {
    fn <- eval(bquote(function(psi, id, xidep) psi[id, 1] + psi[id, 2] * .(term)))
    expect_refusal(fit_seeded(model_of(opaque_version(fn)), data), "across_subjects")
    fit <- fit_seeded(model_of(fn), data)
    expect_equal(predict(fit, data), fitted(fit))
    expect_refusal(predict(fit, data[105:108, ]), "across_subjects")
  }
  faint <- function(psi, id, xidep) psi[id, 1] + psi[id, 2] * (xidep$wt / mean(xidep$wt))^0.002
  imputing <- function(psi, id, xidep) {
    wt <- xidep$wt
    psi[id, 1] + psi[id, 2] * ifelse(is.na(wt), median(wt, na.rm = TRUE), wt)
  }
  gap <- transform(data, wt = replace(wt, id == "M07", NA))
  expect_refusal(fit_seeded(model_of(opaque_version(faint)), data), "across_subjects")
  called <- model_of(opaque_version(imputing))
  expect_refusal(suppressMessages(fit_seeded(called, gap)), "across_subjects")
  # Every subject has the same ages, so only new data can tell.
  centred <- function(psi, id, xidep) psi[id, 1] + psi[id, 2] * (xidep$age - mean(xidep$age))
  for (fn in list(centred, opaque_version(centred))) {
    fit <- fit_seeded(model_of(fn), data, start = c(a = 24))
    expect_equal(predict(fit, data[1:4, ]), fitted(fit)[1:4])
    expect_refusal(predict(fit, data[1:2, ]), "across_subjects")
  }
  own_first <- function(psi, id, xidep) {
    psi[id, 1] + psi[id, 2] * (xidep$age - ave(xidep$age, id, FUN = min))
  }
  fit <- fit_seeded(model_of(own_first), data)
  expect_equal(predict(fit, data[1:2, ]), fitted(fit)[1:2])
})
