#' How data are read
#'
#' These rules hold for [fit_mixed()], [predict()], [simulate()] and designs. The columns named in
#' capitals are found in any letter case. [pk_conc()] describes the dosing columns.
#'
#' @section Which rows are observations:
#' Whatever the formula, a row is no observation if its `EVID` is not 0 or its `MDV` is 1. A row
#' flagged with `C` in a column of that name is ignored altogether, even if it is a dose.
#'
#' A value is missing if [is.na()] says so, as it does for the codes of SPSS files. In text, an
#' empty cell, `.` and `#N/A` are missing too, and so is `NA` among numbers. Rows without a response
#' are left out; any other missing value that the model needs is an error.
#'
#' A fit warns of a column whose usual meaning the model ignores: `CENS` that marks censoring,
#' `DVID` that marks several endpoints, or `AMT` beside responses of zero. With dosing records the
#' first two are errors.
#'
#' Text may be in any encoding that R marks, or in the native one. Text that is not valid there is
#' taken as UTF-8 or, failing that, Latin-1.
#'
#' @section Censoring to an interval:
#' In a model with censoring, `LIMIT` is the other end of a censored value's interval. With a
#' response of 1 that is marked as below, `LIMIT` 0 says that the truth is between 0 and 1. The
#' row's likelihood is the probability of that interval, which for counts includes `LIMIT` but not
#' the response. A missing or infinite `LIMIT` bounds nothing.
#'
#' `LIMIT` is on the scale of the response's column, so for `log(DV)` its logarithm is taken. It
#' does not truncate the distribution, and has no effect on uncensored rows.
#'
#' [bootstrap_fit()], [fim_study()] and [expected_fim()] censor their simulated responses to the
#' same intervals, and one that falls beyond `LIMIT` is censored there.
#'
#' @section Times:
#' A [difftime] is taken in its own unit. In new data it is converted to the unit that was fitted,
#' and plain numbers are taken to be in that unit. `II` is converted to the unit of `TIME`.
#'
#' Clock times, such as `"8:30"`, `"8:30:15"` or `"8:30 PM"`, become hours. With a date column,
#' `TIME` becomes the hours since the subject's first record, as does a date-time `TIME` in dosing
#' records. Dates may be `Date`s, numbers of days, or text such as `2024-01-31` or `31JAN2024`.
#' Otherwise the column's name gives the order of their parts: `DAT1` is day, month, year; `DAT2`
#' year, month, day; and `DAT3` year, day, month. `DATE` may begin with the month or the day, and is
#' refused if both are possible and give different times.
#'
#' @section Periods:
#' A clock that restarts with a dose begins a new period of the same subject, with the same random
#' effects and no drug left from before. The warning `latentfim_warning_new_period` names the rows;
#' `EVID` 4 on those doses confirms them. A restart is recognised:
#'
#' * from a column `OCC`, `OCCASION` or `PERIOD`, in any order of the rows, where two occasions
#'   begin with doses at the same time, or both are dosed before either is sampled;
#' * from the order of the rows, where time goes back to the period's first dose, and a dose is
#'   given again. An identifier that is used again further down is such a case;
#' * where time goes back more than half way to that dose, if the subject's rows are otherwise in
#'   order and every stretch has a dose and then a sample.
#'
#' Other rows are put in order of time, so they may be shuffled, or the doses may stand below the
#' samples. Where the clock may restart but the rows do not show which samples belong to which dose,
#' there is an error or the warning `latentfim_warning_one_period`. A column `OCC` settles it.
#'
#' @section Summaries in covariates:
#' In a term such as `log(wt / median(wt))` the summary is taken over the observed rows, so subjects
#' with more rows count for more. New data get that fitted value, not their own. A term that has no
#' meaning beyond the fitted rows, such as `rank(wt)`, is refused for new values.
#'
#' @examples
#' model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl), start = c(V = 10, Cl = 1), random = NULL)
#' crossover <- data.frame(
#'   ID = 1, OCC = c(1, 1, 2, 2), TIME = c(0, 6, 0, 6), EVID = c(1, 0, 4, 0), AMT = c(100, 0, 50, 0)
#' )
#' simulate(model, data = crossover, group = "ID", theta = c(V = 10, Cl = 1, sigma2 = 0.01))
#' @name latentfim-data
NULL
