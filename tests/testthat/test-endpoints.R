two_kinds <- with(
  orthodont,
  rbind(
    data.frame(id, age, kind = "size", y),
    data.frame(id, age = NA, kind = "count", y = round(y) %% 7 * (nchar(id) + (sex == "Male")))
  )
)

both_model <- function(...) {
  mixed_model(
    y ~ endpoints(kind, size = a + b * age, count = dpois(rate)),
    c(a = 15, b = 1, rate = 5),
    c(rate = "log"),
    c("a", "rate"),
    ...
  )
}

test_that("endpoints that share nothing repeat their own fits, though subjects lack one", {
  rows <- two_kinds[!(two_kinds$id == "M01" & two_kinds$kind == "size"), ]
  fit <- fit_seeded(both_model(error = c(size = "proportional")), rows)
  size <- fit_seeded(line_model(error = "proportional"), rows[rows$kind == "size", ])
  count <- fit_seeded(mixed_model(y ~ dpois(rate), c(rate = 5), "log"), rows[rows$kind != "size", ])
  terms <- c("a", "b", "omega2.a", "sigma2.prop.size", "rate", "omega2.rate")
  errors <- c(se(size), se(count))
  distances <- (coef(fit)[terms] - c(coef(size), coef(count))) / errors
  expect_at_maximum(fit, distances, c(logLik(size) + logLik(count)), c(0.02, 1e-3))
  expect_within(se(fit)[terms], errors, 4e-3)
  expect_equal(predict(fit, endpoint = "size"), predict(size), tolerance = 1e-3)
})

test_that("each endpoint has its own censoring", {
  rows <- transform(two_kinds, low = as.integer(kind == "size" & y < 22))
  rows$y[rows$low == 1] <- 22
  fit <- fit_seeded(both_model(censored = "low"), rows)
  size <- fit_seeded(line_model(censored = "low"), rows[rows$kind == "size", ])
  terms <- c("a", "b", "omega2.a", "sigma2.size")
  expect_lt(max(abs(coef(fit)[terms] - coef(size)) / se(size)), 0.02)
  expect_within(se(fit)[terms], se(size), 4e-3)
})

test_that("an observation needs a known label, by name or position, and a dose none", {
  model <- mixed_model(
    y ~ {
      conc <- pk_conc(V = V, Cl = Cl)
      endpoints(kind, cp = conc, effect = 100 / (1 + conc))
    },
    c(V = 10, Cl = 1),
    random = NULL
  )
  rows <- cbind(id = 1, dosed(c(2, 2, 5)), y = c(NA, 1, 1, 1))
  curve <- bolus_curve(100, c(2, 2, 5))
  wanted <- c(curve[[1]], 100 / (1 + curve[2:3]))
  expect_equal(model_values(model, cbind(rows, kind = c("dose", "cp", "effect", "effect"))), wanted)
  expect_equal(model_values(model, cbind(rows, kind = c(NA, 1, 2, 2))), wanted)
  for (label in c("efect", NA)) {
    labelled <- cbind(rows, kind = c(NA, "cp", label, "effect"))
    expect_error(fit_seeded(model, labelled), "row 3", class = "latentfim_error")
  }
})

test_that("a function with several responses gives the formula's fit", {
  rows <- transform(orthodont, kind = 1 + (age > 10))
  errors <- c(`1` = "constant", `2` = "proportional")
  curve <- function(psi, id, xidep) psi[id, 1] + psi[id, 2] * xidep[, 1]
  describe <- function(form, ...) {
    mixed_model(form, c(a = 15, b = 1), random = "a", error = errors, ...)
  }
  expect_same_maximum(
    fit_seeded(describe(curve, predictors = "age", response = "y", endpoint = "kind"), rows),
    fit_seeded(describe(y ~ endpoints(kind, `1` = a + b * age, `2` = a + b * age)), rows)
  )
})

test_that("saemix's response types and occasions convert", {
  skip_if_not_installed("saemix")
  rows <- transform(orthodont, kind = 1 + (age > 10), visit = age %/% 4)
  capture.output(suppressMessages({
    data <- saemix::saemixData(
      rows,
      name.group = "id",
      name.predictors = "age",
      name.response = "y",
      name.ytype = "kind",
      name.occ = "visit"
    )
    model <- saemix::saemixModel(
      function(psi, id, xidep) psi[id, 1] + psi[id, 2] * xidep[, 1],
      psi0 = cbind(a = 15, b = 1),
      modeltype = rep("structural", 2),
      error.model = c("constant", "proportional"),
      covariance.model = diag(1:0)
    )
  }))
  own <- mixed_model(
    y ~ endpoints(kind, `1` = a + b * age, `2` = a + b * age),
    c(a = 15, b = 1),
    random = "a",
    error = c(`2` = "proportional")
  )
  fit <- fit_mixed(model, data, control = saem_control(seed = 1))
  expect_same_maximum(fit, fit_seeded(own, rows))
  occasions <- suppressWarnings(update(fit, nested = list(occ = "a")))
  wanted <- suppressWarnings(fit_seeded(update(own, nested = list(visit = "a")), rows))
  expect_equal(c(logLik(occasions)), c(logLik(wanted)), tolerance = 1e-5)
})
