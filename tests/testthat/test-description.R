test_that("effects are attached to parameters, or are leaves and no parameters", {
  attached <- line_model(random = list(c("a", "b")), nested = list(half = "a"))
  expect_identical(attached$effects$level, c("", "", "half"))
  expect_identical(attached$effects$parameter, c("a", "b", "a"))
  expect_false("effect" %in% attached$statements$terms$op)

  leaves <- as_mixed_model(theoph_written)
  expect_named(leaves$start, c("tka", "tv", "tcl"))
  expect_length(leaves$fixed, 0)
  expect_identical(leaves$effects$parameter, names(leaves$start))
  expect_identical(sum(leaves$statements$terms$op == "effect"), 3L)
  expect_identical(responses(leaves)[[1]]$residual_scale, "sd")
  expect_setequal(names(leaves), names(attached))
})

test_that("a data rule acts alone, whichever reader wrote the model", {
  model <- line_model()
  wanted <- coef(fit_seeded(model, orthodont))
  capitals <- setNames(orthodont, toupper(names(orthodont)))
  expect_refusal(fit_mixed(model, capitals, "ID"), "missing_column")
  model$data_rules <- new_data_rules(column_case = "any", group = "id")
  expect_equal(coef(fit_mixed(model, capitals, control = saem_control(seed = 1))), wanted)
})

test_that("bounds are checked against the parameters and their values", {
  refused <- function(cause, text, ...) expect_refusal(line_model(...), cause, text)
  refused("unknown_name", "`lower` names `c`", lower = c(c = 0))
  refused("argument", "`upper` must be numbers", upper = 1)
  refused("argument", "must be finite", lower = c(b = Inf))
  refused("parameters", "must be below", lower = c(sigma2 = 2), upper = c(sigma2 = 2))
  refused("parameters", "no value above 0", upper = c(sigma2 = 0))
  refused("parameters", "In `start`, `b`", lower = c(b = 100))
  refused("parameters", "In `fixed`, `sigma2`", upper = c(sigma2 = 1), fixed = c(sigma2 = 2))
  by_sex <- list(a = ~sex)
  refused("parameters", "below", covariates = by_sex, lower = c(a.x = 1), upper = c(a.x = 0))
  model <- line_model(covariates = by_sex, lower = c(a.x = 1))
  expect_refusal(fit_seeded(model, orthodont), "unknown_name", "`lower` names `a.x`")
  model <- line_model(lower = c(sigma2 = 3))
  fit <- with_warnings(fit_seeded(model, orthodont, start = c(sigma2 = 1)))
  expect_match(conditionMessage(warned(fit)$start), "outside its bounds")
  expect_identical(coef(fit)[["sigma2"]], 3)
})

test_that("bounds are printed and carried by update(), and a class's bound comes first", {
  model <- line_model(lower = c(a = -Inf, b = -1, sigma2 = 3), upper = c(b = 9))
  expect_output(print(model), "Bounds: b >= -1, sigma2 >= 3, b <= 9", fixed = TRUE)
  expect_identical(update(model, random = "a")[c("lower", "upper")], model[c("lower", "upper")])
  expect_length(update(model, lower = NULL)$lower, 0)
  classed <- update(
    model,
    classes = latent_classes(2, "sigma2"),
    lower = c(sigma2 = 3, sigma2.2 = 4)
  )
  parameters <- mixed_parameters(classed, list())
  expect_identical(
    declared_bounds(classed, parameters)$lower[parameters$kind == "residual"],
    3:4 + 0
  )
  added <- update(as_mixed_model(theoph_written), lower = c(omega2.eta.v = 0.05))
  expect_identical(added$lower, c(omega2.eta.v = 0.05, add.sd = 0))
})

test_that("an estimate on its bound is that of the model which fixes it there", {
  for (bound in list(c(sigma2 = 3), c(omega2.a = 9), c(a.sexFemale = 0.5))) {
    model <- line_model(random = "a", covariates = list(a = ~sex))
    fit <- with_warnings(fit_seeded(update(model, lower = bound), orthodont))
    expect_identical(warned(fit)$boundary$terms, names(bound))
    wanted <- fit_seeded(update(model, fixed = bound), orthodont)
    expect_equal(coef(fit)[names(coef(wanted))], coef(wanted), tolerance = 1e-5)
  }
})
