said <- function(model, data) {
  found <- FALSE
  note <- function(message) found <<- TRUE
  quietly(withCallingHandlers(
    bind_data(model, data, "id"),
    latentfim_message_reused_identifier = note
  ))
  found
}

dosed_visit <- function(ids, start = 0) {
  data.frame(id = rep(ids, each = 3), TIME = start + 0:2, AMT = c(100, 0, 0), DV = c(NA, 8, 6))
}
bolus <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl), c(V = 10, Cl = 2))

test_that("an identifier that comes back with a whole record is mentioned", {
  late <- rbind(dosed_visit(1:4), dosed_visit(1, 10))
  expect_message(bind_data(bolus, late, "id"), "row 13 \\(subject 1\\).*NONMEM")
  expect_message(bind_data(bolus, late, "id", "predict", codings = list()), "comes back")
  expect_true(said(bolus, rbind(dosed_visit(1:4), dosed_visit(1:4))))
  studies <- rbind(cbind(dosed_visit(1:4), STUDY = 1), cbind(dosed_visit(1:4, 10), STUDY = 2))
  expect_true(said(bolus, studies))
  # Boys and girls are each numbered from 1.
  numbered <- transform(orthodont, id = substring(id, 2))
  expect_true(said(line_model(), numbered[names(numbered) != "sex"]))
  expect_true(said(line_model(covariates = list(a = ~sex)), numbered))
})

test_that("rows that are merely sorted or stacked in another way are not", {
  visits <- rbind(dosed_visit(1:4), dosed_visit(1:3, 10), dosed_visit(1:2, 20))
  periods <- rbind(cbind(dosed_visit(1:4), OCC = 1), cbind(dosed_visit(1:4), OCC = 2))
  set.seed(1)
  orders <- list(seq_len(27), order(visits$TIME), order(-visits$AMT), sample(27))
  for (data in c(lapply(orders, function(rows) visits[rows, ]), list(periods))) {
    expect_false(said(bolus, data))
  }
  for (rows in list(order(orthodont$age), order(orthodont$age > 11), sample(108))) {
    expect_false(said(line_model(), orthodont[rows, ]))
  }
  weighed <- cbind(orthodont, weight = match(orthodont$id, orthodont$id))
  expect_false(said(line_model(), rbind(weighed, weighed)))
  stacked <- rbind(cbind(orthodont, kind = "u"), cbind(orthodont, kind = "v"))
  expect_false(said(mixed_model(y ~ endpoints(kind, u = a * age, v = a), c(a = 1)), stacked))
  expect_false(said(mixed_model(y ~ ifelse(kind == "u", a * age, a), c(a = 1)), stacked))
})

test_that("an identifier behind any comment mark is warned of, but a replacement is not", {
  ids <- match(orthodont$id, unique(orthodont$id))
  for (id in c("X1", ";1")) {
    marked <- replace(orthodont, "id", list(replace(ids, 2, id)))
    expect_warning(bind_data(line_model(), marked, "id"), class = "latentfim_warning_flagged")
  }
  expect_silent(bind_data(line_model(), transform(orthodont, id = replace(ids, 5:8, "R1")), "id"))
})

test_that("a crossed factor that is given as nested is found, and shared labels alone are not", {
  is_found <- function(data, column, ...) {
    model <- mixed_model(y ~ a, c(a = 0), nested = stats::setNames(list("a"), column), ...)
    !is.null(crossed_finding(suppressWarnings(fit_seeded(model, data))))
  }
  machines <- with(nlme::Machines, data.frame(id = Worker, Machine, y = score))
  model <- mixed_model(y ~ a, c(a = 50), nested = list(Machine = "a"))
  expect_warning(fit_seeded(model, machines), "`Machine`", class = "latentfim_warning_crossed")
  expect_false(is_found(transform(machines, OCC = as.integer(Machine)), "OCC"))
  expect_false(is_found(machines, "Machine", covariates = list(a = ~Machine)))
  skip_if_not_installed("lme4")
  expect_true(is_found(
    with(lme4::Penicillin, data.frame(id = plate, sample, y = diameter)),
    "sample"
  ))
  expect_false(is_found(with(lme4::Pastes, data.frame(id = batch, cask, y = strength)), "cask"))
})

test_that("the test of shared effects is the two-way analysis of variance", {
  set.seed(1)
  groups <- expand.grid(id = letters[1:6], label = LETTERS[1:3])
  effects <- stats::rnorm(18)
  theirs <- stats::anova(stats::lm(effects ~ id + label, groups))
  expect_equal(shared_effect_test(effects, groups), theirs["label", "Pr(>F)"])
})
