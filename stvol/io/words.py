"""The names that vendors give to columns, in the main European languages, Chinese, Japanese and Korean."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=1 << 16)
def plain(name: str) -> str:
    """Reduce a name to lower-case letters and digits, without accents, numbering or a unit in brackets."""
    name = re.sub(r"^\d\. |(?<=\S)\s*[(\[].*[)\]]\W*$", "", unicodedata.normalize("NFKC", name).strip())
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ł", "l").replace("ø", "o").replace("%", "pct"))
    return "".join(letter for letter in letters if letter.isalnum())


def words(text: str) -> frozenset[str]:
    return frozenset(map(plain, text.split()))


DATE = words(
    "date dates datum data fecha dato day tag jour dia giorno time timestamp datetime zeit zeitstempel period periode "
    "month year quarter week tradedate tradingday observationdate timeperiod caldt dlycaldt datadate asofdate unix "
    "opentime gmttime localtime dt ds séance päivämäärä tarih дата mdate qdate mthcaldt yyyymmdd yyyymm yymmdd "
    "datenum epoch unixtime unixtimestamp timestampms trddt trdmnt tradingdate pricedate handelstag "
    "日期 交易日期 交易日 时间 時間 日付 年月日 日時 날짜 일자"
)
TIME = words("time zeit uhrzeit heure hora ora tijd czas время")
CALENDAR = (words("year jahr annee ano"), words("month monat mois mes"), words("day tag jour dia"))
COUNTER = words("index idx id t n no nr obs row rownames unnamed0 indexlevel0")
TICKER = words(
    "ticker symbol sym tic asset stock security instrument permno gvkey isin cusip ric wkn secid code id series "
    "seriesid uniqueid símbolo symbole valeur titolo activo aktie company name variable stkcd tscode "
    "securitycode stockcode sedol permco 代码 股票代码 证券代码 代碼 コード 銘柄コード 종목코드"
)
TICKER_ORDER = tuple(map(plain, ["permno", "gvkey", "ticker", "symbol", "tic", "isin", "ric", "stkcd", "asset"]))

# In order of preference: the series of an asset is the first of these fields that its table has.
FIELDS = {
    "adjusted": words(
        "adjustmentclose "
        "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice adjclosingprice adj "
        "bereinigterschlusskurs schlusskursbereinigt adjschluss berschluss clôtureajustée clôtajustée "
        "coursdeclôtureajusté cierreajustado chiusuraaggiustata chiusurarettificata chiusuraagg fechamentoajustado "
        "fechoajustado aangepasteslotkoers "
        "調整後終値 终值调整 复权收盘价 "
        "后复权收盘价 前复权收盘价 수정종가"
    ),
    "close": words(
        "close closelast closeprice closingprice closing pxclose schluss schlusskurs clôture coursdeclôture fermeture "
        "cierre preciodecierre chiusura prezzodichiusura fechamento fecho slot slotkoers zamknięcie stängning "
        "stängningskurs slutkurs sluttkurs lukkekurs kapanış закрытие 收盘 收盘价 收盤 收盤價 終値 종가"
    ),
    "settle": words("settle settlement settleprice settlementprice pxsettle 结算价 清算値"),
    "last": words(
        "last lastprice pxlast ltp letzter zuletzt dernier último ultimo laatste ostatnio senaste 最新价 現在値"
    ),
    "price": words("price prices prc px nav kurs preis cours prix precio prezzo preço koers prijs cena цена 价格 価格"),
    "return": words(
        "return returns ret logreturn logreturns logret dailyreturn rendite rendement rendimento retorno 收益率"
    ),
    "value": words("value obsvalue wert valor valore"),
    "change": words(
        "change changepct pctchange chg pctchg chgpct varpct pctvar variation variación veränderung pct "
        "涨跌幅 涨跌额 涨跌 漲跌 前日比 騰落率"
    ),
    "open": words(
        "open openprice opening adjopen pxopen erster eröffnung eröffnungskurs ouverture ouv premier apertura abertura "
        "openingskoers otwarcie öppning öppningskurs åpning açılış открытие 开盘 开盘价 開盤 開盤價 始値 시가"
    ),
    "high": words(
        "high highprice adjhigh pxhigh hoch tageshoch höchstkurs haut plushaut máximo máxima massimo hoog hoogste "
        "najwyższy högsta max максимум 最高 最高价 最高價 高値 고가"
    ),
    "low": words(
        "low lowprice adjlow pxlow tief tagestief tiefstkurs bas plusbas mínimo mínima minimo laag laagste najniższy "
        "lägsta min минимум 最低 最低价 最低價 安値 저가"
    ),
    "volume": words(
        "volume vol adjvolume pxvolume volumen volumi volym wolumen umsatz stücke turnover sharestraded hacim объем "
        "tickvol tickvolume realvolume volumefrom volumeto quotevolume basevolume totaltradequantity 成交量 成交额 "
        "成交金额 成交股數 出来高 売買高 売買代金 거래량"
    ),
    "quote": words("bid ask offer mid bidprice askprice midprice pxbid pxask pxmid geld brief"),
    "other": words(
        "dividends dividend dividendamount divcash exdividend stocksplits splitfactor splitratio splitcoefficient "
        "capitalgains openint openinterest vwap marketcap trades transactions prevclose previousclose shrout "
        "adjustmentfactor "
        "preclose spread amount adjfactor wap count barcount numberoftrades nooftrades deliverablevolume pctdeliverble "
        "prevdayopeninterest closetime quoteassetvolume takerbuybaseassetvolume takerbuyquoteassetvolume ignore "
        "振幅 换手率 前收盘 前收盘价 昨收 持仓量 总市值 流通市值"
    ),
}
PRICES = ("adjusted", "close", "settle", "last", "price")
READABLE = (*PRICES, "return", "value")
_FIELD_OF = {word: field for field, words in FIELDS.items() for word in words}

# Tickers that are also words for time or for a field. Written in capitals, they count as tickers.
ALSO_TICKERS = frozenset(
    map(str.upper, words("dt ds dia day tag data time year week low open high nav px max min vol bid mid bas chg ret"))
)


def names_time(name: str) -> bool:
    """Whether a column of this name holds time, whatever its cells look like."""
    return (plain(name) in DATE or plain(name) in TIME) and name.strip() not in ALSO_TICKERS


def field_of(name: str) -> str | None:
    return _FIELD_OF.get(plain(name))


def split_field(name: str) -> tuple[str, str] | None:
    """Return (asset, field as written) from a name such as AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL')."""
    name = name.strip("()' ")
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[\s._:/|,'()-]+", name)]
    pairs = [pair for head, tail in cuts for pair in ((head, tail), (tail, head)) if pair[0] and field_of(pair[1])]
    return max(
        pairs, key=lambda pair: len(plain(pair[1])) * (pair[1] != pair[1].upper() or len(pair[1]) > 4), default=None
    )
